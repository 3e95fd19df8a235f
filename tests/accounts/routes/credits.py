"""The routes of DataCite records, BibTeX and the sitemap, in the access matrix."""

from tests.accounts.routes.statuses import ALL, GROUP

# These simulations name no authors, so those who see them are told what their record lacks.
MATRIX = [
    *((f"GET /sim/{name}/datacite.xml", (404, 409, 404, 409)) for name in ("strongroom", "strongroom_dr1")),
    *((f"GET /sim/{name}/citation.bib", GROUP) for name in ("strongroom", "strongroom_dr1")),
    *((f"GET /sim/{name}/datacite.xml", (409, 409, 409, 409)) for name in ("porch", "porch_dr1")),
    *((f"GET /sim/{name}/citation.bib", ALL) for name in ("porch", "porch_dr1")),
    ("GET /sitemap.xml", ALL),
    ("GET /robots.txt", ALL),
]
