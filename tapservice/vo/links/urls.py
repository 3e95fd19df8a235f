"""Lists the routes of DataLink and cone search."""

from django.urls import re_path

from tapservice.tap.capabilities import availability
from tapservice.vo.links import capabilities, cone, datalink

app_name = "links"

_TABLE = r"(?P<simulation>[^/]+)/(?P<table>[^/]+)"

urlpatterns = [
    re_path(r"^datalink/?$", datalink.links, name="datalink"),
    re_path(r"^datalink/capabilities/?$", capabilities.capabilities),
    re_path(r"^datalink/availability/?$", availability),
    re_path(rf"^datalink/{_TABLE}/?$", datalink.links, name="datalink"),
    re_path(rf"^scs/{_TABLE}/?$", cone.cone_search, name="scs"),
]
