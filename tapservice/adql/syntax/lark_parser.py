"""Builds lark's parser for grammar.lark, and feeds it the lexer's tokens.

Analysing the grammar takes about a second, so the parser is cached: beside Python's own bytecode, or in the
service's home where that is not possible. It holds no state of any query, so threads share it.
"""

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import lark

from tapservice.adql.syntax.nodes import BUILDERS
from tapservice.errors import CosmotapError

_FOLDER = Path(__file__).parent
_GRAMMAR = (_FOLDER / "grammar.lark").read_text(encoding="utf-8")
# Each keyword and sign has a terminal whose name we choose, since lark does not document the names that it makes up.
_TERMINALS = {
    literal: literal if literal.isalpha() else f"SIGN_{literal.encode().hex().upper()}"
    for literal in re.findall(r'"(\S+?)"', _GRAMMAR)
}
_LITERALS = {name: literal for literal, name in _TERMINALS.items()}
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
KEYWORDS = {literal for literal in _TERMINALS if literal.isalpha()}


class TokenParser:
    """Parses one query, a token at a time."""

    def __init__(self) -> None:
        self._parser = load_parser().parse_interactive("")
        self.tree: Any = None  # set once the end of the query is fed

    def feed(self, kind: str, value: Any, start: int, end: int) -> bool:
        """Return whether a token of this kind fits here. If it does not, another kind may be tried."""
        token = lark.Token(_TERMINALS.get(kind, kind), "", start, None, None, None, None, end)
        token.value = value
        try:
            if result := self._parser.feed_token(token):
                self.tree = result.value
        except lark.UnexpectedToken:
            return False
        return True

    def expected(self) -> set[str]:
        """Return the kinds of token that could come next."""
        return {_LITERALS.get(name, name) for name in self._parser.accepts()}


class _Match(NamedTuple):
    """The value of a rule and the text that it covers, under the names that lark's tokens have."""

    value: Any
    start_pos: int | None = None  # None if the rule matched no token
    end_pos: int | None = None
    type: str = ""


class _TreeBuilder(lark.Transformer):
    def __default__(self, data: str, children: list[Any], meta: Any) -> Any:
        if data[0] == "_":  # lark splices the children of these rules into their parents
            return lark.Tree(data, children)
        values = [each.value for each in children if each.type not in _LITERALS or data == "words"]
        covered = [each for each in children if each.start_pos is not None]
        span = (covered[0].start_pos, covered[-1].end_pos) if covered else (None, None)
        if builder := BUILDERS.get(data):
            return _Match(builder(span, *values), *span)
        return _Match(values[0] if values else None, *span)


def _cache_folders() -> Iterator[Path]:
    yield _FOLDER / "__pycache__"
    from tapservice.config import get_config

    with suppress(OSError, CosmotapError):
        yield get_config().folder("cache")


@cache
def load_parser() -> lark.Lark:
    """Load the parser from the first usable folder, or build it and try to save it there.

    lark's own `cache` option does not check who can write its pickle, and does not write it atomically.
    """
    key = hashlib.sha256(f"{lark.__version__}{_GRAMMAR}".encode() + Path(__file__).read_bytes()).hexdigest()
    build = cache(_build_parser)
    for folder in _cache_folders():
        path = folder / f"grammar-{key[:16]}.pickle"
        with suppress(OSError):
            folder.mkdir(0o755, exist_ok=True)
            if not _is_trusted(folder):
                continue
            with suppress(Exception):  # a damaged pickle can raise anything
                if _is_trusted(path):
                    with path.open("rb") as file:
                        return lark.Lark.load(file)
            with tempfile.TemporaryDirectory(dir=folder) as temporary:
                with (draft := Path(temporary, path.name)).open("wb") as file:
                    build().save(file)
                draft.chmod(0o644)
                draft.replace(path)
            break
    return build()


def _is_trusted(path: Path) -> bool:
    """Loading a pickle can run code, so only this user, root or the owner of our own code may be able to write it."""
    status = path.stat()
    return status.st_uid in (0, os.geteuid(), _FOLDER.stat().st_uid) and not status.st_mode & _WRITABLE_BY_OTHERS


def _build_parser() -> lark.Lark:
    terminals = "".join(f'{name}: "{literal}"\n' for literal, name in _TERMINALS.items())
    return lark.Lark(
        _GRAMMAR + terminals, parser="lalr", lexer="basic", keep_all_tokens=True, transformer=_TreeBuilder()
    )
