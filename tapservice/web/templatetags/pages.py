"""Defines the tags and filters of all pages: {% load pages %}."""

from django import template
from django.template import Context
from django.templatetags.static import static
from django.utils.html import format_html

from tapservice import __version__
from tapservice.config import get_config
from tapservice.store.disk import format_size
from tapservice.web.middleware import style_nonce
from tapservice.web.pages import query_url
from tapservice.web.units import number, pretty_unit

register = template.Library()
register.filter("number", number)
register.filter("unit", pretty_unit)
register.filter("query_url", query_url)
register.filter("size", format_size)


@register.filter
def scientific(value: float) -> str:
    mantissa, _, exponent = f"{value:.3e}".partition("e")
    return f"{mantissa.rstrip('0').rstrip('.')} × {pretty_unit(f'1e{exponent}')}"


@register.simple_tag
def stylesheet(name: str) -> str:
    return format_html('<link rel="stylesheet" href="{}">', static(f"web/css/{name}.css"))


@register.simple_tag
def script(name: str) -> str:
    """Load the bundle of frontend/src/pages/NAME.ts."""
    return format_html('<script type="module" src="{}"></script>', static(f"web/js/{name}.js"))


@register.simple_tag(takes_context=True)
def site(context: Context) -> dict[str, str]:
    request = context["request"]
    return {
        "title": get_config().title,
        "version": __version__,
        "nonce": style_nonce(request),
        "section": request.path_info.split("/")[1] or "sim",
    }
