"""Lists the routes of DataLink and cone search."""

from django.urls import re_path

from tapservice.vo.links import cone, datalink

app_name = "links"

_TABLE = r"(?P<simulation>[^/]+)/(?P<table>[^/]+)"

urlpatterns = [
    re_path(r"^datalink/?$", datalink.links, name="datalink"),
    re_path(rf"^datalink/{_TABLE}/?$", datalink.links, name="datalink"),
    re_path(rf"^scs/{_TABLE}/?$", cone.cone_search, name="scs"),
]
