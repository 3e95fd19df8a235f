"""Lists the registry's routes."""

from django.urls import re_path

from tapservice.vo.registry import oai

app_name = "registry"

urlpatterns = [
    re_path(r"^oai/?$", oai.oai, name="oai"),
    re_path(r"^oai/capabilities/?$", oai.capabilities, name="capabilities"),
]
