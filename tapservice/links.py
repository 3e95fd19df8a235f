"""Builds the absolute URLs that the service gives to clients."""

from urllib.parse import urlsplit

from django.core.exceptions import DisallowedHost
from django.http import HttpRequest
from django.urls import reverse

from tapservice.config import get_config


def absolute_url(request: HttpRequest, name: str, *arguments: object) -> str:
    """Return a route's URL as the outside world knows it: under `public_url`, or else as the client reached us."""
    path = reverse(name, args=arguments)
    if public_url := get_config().public_url:
        return urlsplit(public_url)._replace(path=path).geturl()
    return request.build_absolute_uri(path)


def service_address(request: HttpRequest) -> str:
    """Return the URL of the home page without its final slash, or "" if the request's Host is no host's name."""
    try:
        return get_config().public_url.rstrip("/") or f"{request.scheme}://{request.get_host()}"
    except DisallowedHost:
        return ""


def tap_url(request: HttpRequest) -> str:
    return absolute_url(request, "tap:base")
