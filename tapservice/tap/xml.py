"""Builds XML documents, and escapes all text that goes into them."""

from collections.abc import Iterable, Mapping, Sequence

from django.http import HttpResponse, StreamingHttpResponse

from tapservice.formats.markup import xml_attribute, xml_text

XSI = {"xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance"}
VODATASERVICE = {"xmlns:vs": "http://www.ivoa.net/xml/VODataService/v1.1"}
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'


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


def halves(tag: str, *contents: Content) -> tuple[bytes, bytes]:
    """Return an element and its end tag separately, so that more content can be streamed between them."""
    end = f"</{tag}>\n"
    return element(tag, *contents).removesuffix(end).encode(), end.encode()


def xml_response(root: Element, content_type: str = "text/xml") -> HttpResponse:
    return HttpResponse(_DECLARATION + root, content_type=f"{content_type};charset=utf-8")


def xml_stream(parts: Sequence[Sequence[bytes]]) -> StreamingHttpResponse:
    """Stream a document without joining it in memory. The pieces of each part are sent as one chunk."""
    parts = [[_DECLARATION.encode()], *parts]
    length = {"Content-Length": str(sum(sum(map(len, pieces)) for pieces in parts))}
    return StreamingHttpResponse(map(b"".join, parts), content_type="text/xml;charset=utf-8", headers=length)
