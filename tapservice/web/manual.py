"""Serves the manual, rendered from the Markdown files in docs/."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from django.conf import settings
from django.http import FileResponse, Http404, HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import reverse
from django.utils.html import format_html
from markdown_it import MarkdownIt
from markdown_it.token import Token

from tapservice.accounts.callers import Caller
from tapservice.adql import bind_query
from tapservice.errors import QueryError
from tapservice.metadata import Catalog
from tapservice.web.pages import page, query_url

DOCS = Path(settings.RESOURCE_ROOT) / "docs"
# In reading order. The operators' chapters are served too, in a list of their own, because these link to them.
USER_CHAPTERS = (
    "browser",
    "plots",
    "clients",
    "tables",
    "queries",
    "spatial",
    "science",
    "clustering",
    "environment",
    "mocks",
    "engines",
    "results",
    "citing",
    "links",
    "files",
    "accounts",
    "multidark",
)


@dataclass(frozen=True)
class Chapter:
    name: str
    title: str
    file: Path


@dataclass
class RenderedPage:
    html: str = ""
    headings: list[tuple[str, str]] = field(default_factory=list)  # anchor and text


@page()
def manual(request: HttpRequest, caller: Caller, name: str = USER_CHAPTERS[0]) -> HttpResponse:
    known = chapters()
    if name not in known:
        raise Http404(f"The manual has no page {name[:100]}.")
    groups = {
        "Using the service": [known[each] for each in USER_CHAPTERS if each in known],
        "Running your own": [chapter for chapter in known.values() if chapter.name not in USER_CHAPTERS],
    }
    rendered = render_markdown(known[name].file.read_text(encoding="utf-8"), caller.catalog())
    return render(request, "web/manual.html", {"chapter": known[name], "groups": groups, "rendered": rendered})


@page()
def image(request: HttpRequest, caller: Caller, name: str) -> FileResponse:
    for file in (DOCS / "images").glob("*.png"):
        if file.name == name:
            return FileResponse(file.open("rb"))
    raise Http404("The manual has no such picture.")


@cache
def chapters() -> dict[str, Chapter]:
    return {
        file.stem: Chapter(file.stem, file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# "), file)
        for file in sorted(DOCS.glob("*.md"))
    }


def render_markdown(text: str, catalog: Catalog) -> RenderedPage:
    from_markdown = MarkdownIt("commonmark", {"html": False}).enable("table")
    from_markdown.add_render_rule("fence", _code_block)
    from_markdown.add_render_rule("table_open", lambda *_: '<div class="scroller" tabindex="0"><table>')
    from_markdown.add_render_rule("table_close", lambda *_: "</table></div>")
    tokens, rendered = from_markdown.parse(text), RenderedPage()
    for index, token in enumerate(tokens):
        if token.type == "heading_open":
            words = "".join(child.content for child in tokens[index + 1].children or ())
            token.attrs["id"] = anchor = re.sub(r"[^\w\- ]", "", words.lower()).replace(" ", "-")  # as on GitHub
            if token.tag == "h2":
                rendered.headings.append((anchor, words))
        elif token.attrs.pop("style", None) == "text-align:right":  # the Content Security Policy forbids inline styles
            token.attrs["class"] = "number"
        elif token.children:
            token.children = list(_relinked(token.children))
    rendered.html = from_markdown.renderer.render(tokens, from_markdown.options, {"catalog": catalog})
    return rendered


def _relinked(tokens: Sequence[Token]) -> Iterator[Token]:
    """Point links between the files at their pages. A link to any other file of the repository becomes text."""
    is_dropped = False
    for token in tokens:
        if token.type == "link_open":
            target, mark, anchor = str(token.attrs["href"]).partition("#")
            if (name := target.removesuffix(".md")) in chapters():
                token.attrs["href"] = reverse("web:chapter", args=[name]) + mark + anchor
            elif is_dropped := bool(target) and ":" not in target:
                continue
        elif token.type == "link_close" and is_dropped:
            is_dropped = False
            continue
        elif token.type == "image":
            token.attrs["src"] = reverse("web:image", args=[Path(str(token.attrs["src"])).name])
        yield token


def _code_block(renderer: Any, tokens: Sequence[Token], index: int, options: Any, env: dict[str, Catalog]) -> str:
    code = tokens[index].content.rstrip()
    if tokens[index].info == "sql" and _can_run(code, env["catalog"]):
        button = format_html('<a class="button small" href="{}">Run this</a>', query_url(code))
    else:
        button = format_html('<button class="small" data-copy>{}</button>', "Copy")
    return format_html('<div class="snippet"><pre><code>{}</code></pre>{}</div>', code, button)


def _can_run(query: str, catalog: Catalog) -> bool:
    """Tell whether an example compiles. Most use the demo's tables, which a service need not have."""
    try:
        bind_query(query, catalog)
    except QueryError:
        return False
    return True
