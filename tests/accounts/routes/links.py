"""The routes of DataLink and cone search, in the access matrix."""

from tests.accounts.routes.statuses import GROUP

CONE = "RA=50&DEC=0&SR=2"
MATRIX = [
    ("GET /datalink", (404, 404, 404, 404)),
    ("GET /datalink/porch/halos", (404, 404, 404, 404)),
    (f"GET /scs/strongroom/sky?{CONE}", GROUP),
    (f"GET /scs/strongroom_dr1/sky?{CONE}", GROUP),
    (f"GET /scs/porch/annex?{CONE}", (404, 404, 404, 404)),
]


def prepare(publish_halos):
    publish_halos("strongroom.sky", None, secret=True, roles={"id": "id", "ra": "x", "dec": "snapnum"}, curve=None)
