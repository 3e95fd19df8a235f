"""The routes of tables' files, in the access matrix. Files are named by their content: see tests/vo/test_files.py."""

from tests.accounts.routes.statuses import GROUP

_NOBODY = (404, 404, 404, 404)

MATRIX = [
    *(
        (f"GET /files/{table}/{name}", GROUP)
        for table in ("strongroom/particles", "porch/annex", "strongroom_dr1/particles", "porch_dr1/annex")
        for name in ("", "SHA256SUMS", "urls.txt")
    ),
    ("GET /files/strongroom/particles", (404, 302, 404, 302)),
    ("GET /files/strongroom/particles/00000.parquet", _NOBODY),
    ("GET /files/strongroom/halos/", _NOBODY),
    ("GET /files/mydb/secrettable/", _NOBODY),
]
