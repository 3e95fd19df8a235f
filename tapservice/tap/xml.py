"""Writing XML in which text always stays text."""

from collections.abc import Iterable, Mapping

from django.http import HttpResponse

from tapservice.formats.markup import xml_attribute, xml_text

XSI = {"xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance"}
VODATASERVICE = {"xmlns:vs": "http://www.ivoa.net/xml/VODataService/v1.1"}


class Element(str):
    """Text that is already markup."""


Content = str | int | None | Mapping[str, str] | Iterable["Content"]


def element(tag: str, *contents: Content) -> Element:
    """Make an element. A mapping gives attributes, None gives nothing, and any other collection is flattened."""
    attributes: list[str] = []
    inside: list[str] = []

    def add(content: Content) -> None:
        if isinstance(content, Element):
            inside.append(content)
        elif isinstance(content, str | int):
            inside.append(xml_text(str(content)))
        elif isinstance(content, Mapping):
            attributes.extend(f' {name}="{xml_attribute(value)}"' for name, value in content.items())
        elif content is not None:
            for each in content:
                add(each)

    add(contents)
    return Element(f"<{tag}{''.join(attributes)}>{''.join(inside)}</{tag}>\n")


def optional(tag: str, text: str) -> Element | None:
    return element(tag, text) if text else None


def xml_response(root: Element, content_type: str = "text/xml") -> HttpResponse:
    body = f'<?xml version="1.0" encoding="UTF-8"?>\n{root}'
    return HttpResponse(body, content_type=f"{content_type};charset=utf-8")
