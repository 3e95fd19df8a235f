"""The routes of DataLink and cone search, in the access matrix."""

from tests.accounts.routes.statuses import ALL, GROUP

CONE = "RA=50&DEC=0&SR=2"
MATRIX = [
    ("GET /datalink/capabilities", ALL),
    ("GET /datalink/availability", ALL),
    # An ID that is not found is a row of the reply, and no error of the request.
    ("GET /datalink?ID=porch/halos/1&ID=porch_dr1/halos/1", ALL),
    ("GET /datalink?ID=strongroom/halos/1&ID=strongroom_dr1/halos/1&ID=porch/annex/1", ALL),
    ("GET /datalink?ID=strongroom/particles/1", ALL),
    ("POST /datalink/porch/annex", ALL, {"ID": "1"}),
    ("GET /datalink/strongroom/particles?ID=1&ID=x", ALL),
    (f"GET /scs/strongroom/sky?{CONE}", GROUP),
    (f"GET /scs/strongroom_dr1/sky?{CONE}", GROUP),
    ("GET /scs/strongroom/sky?RA=wrong", (404, 400, 404, 400)),
    (f"GET /scs/strongroom/particles?{CONE}", (404, 404, 404, 404)),
]


def prepare(publish_halos):
    publish_halos("strongroom.sky", None, secret=True, roles={"id": "id", "ra": "x", "dec": "snapnum"}, curve=None)
