"""Lists the routes."""

from django.urls import URLPattern

app_name = "citing"

urlpatterns: list[URLPattern] = []
