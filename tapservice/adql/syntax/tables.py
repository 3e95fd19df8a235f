"""The LALR tables that lark makes of grammar.lark.

Importing lark and analysing the grammar takes most of a second, so the tables are kept as JSON, which cannot
carry code: beside Python's own bytecode, or in the service's home where the installation is read-only.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from tapservice.errors import CosmotapError

_GRAMMAR = Path(__file__).with_name("grammar.lark")


def load_tables() -> dict[str, Any]:
    """Return `start`, `end`, `states` and `rules`.

    A state maps each symbol to the next state, or to ~n to reduce by rule n. A rule is its name, its builder, its
    length, and for each symbol with a value its position and whether that value is a list to splice in.
    """
    grammar = _GRAMMAR.read_text(encoding="utf-8")
    name = f"grammar-{hashlib.sha256(grammar.encode() + Path(__file__).read_bytes()).hexdigest()[:16]}.json"
    for folder in _cache_folders():
        with suppress(OSError, ValueError):
            return dict(json.loads((folder / name).read_bytes()))
    tables = analyse(grammar)
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=folder, delete=False) as file:
                json.dump(tables, file, separators=(",", ":"))
                os.fchmod(file.fileno(), 0o644)
            Path(file.name).replace(folder / name)
            break
    return tables


def _cache_folders() -> Iterator[Path]:
    yield _GRAMMAR.with_name("__pycache__")
    if not os.access(_GRAMMAR.parent, os.W_OK):
        from tapservice.config import get_config

        with suppress(OSError, CosmotapError):
            yield get_config().folder("cache")


def analyse(grammar: str) -> dict[str, Any]:
    from lark import Lark
    from lark.parsers.lalr_analysis import Shift

    lark: Any = Lark(grammar, parser="lalr", lexer="basic", maybe_placeholders=False)
    table = lark.parser.parser.parser.parse_table
    spelling = {terminal.name: terminal.pattern.value for terminal in lark.terminals}
    numbers = {rule: number for number, rule in enumerate(lark.rules)}
    states = [
        {
            spelling.get(symbol, str(symbol)): target if action is Shift else ~numbers[target]
            for symbol, (action, target) in table.states[state].items()
        }
        for state in range(len(table.states))
    ]
    rules = [
        (
            str(rule.origin.name),
            rule.alias and str(rule.alias),
            len(rule.expansion),
            [
                (position, not symbol.is_term and symbol.name.startswith("_"))
                for position, symbol in enumerate(rule.expansion)
                if rule.options.keep_all_tokens or not (symbol.is_term and symbol.filter_out)
            ],
        )
        for rule in lark.rules
    ]
    return {"start": table.start_states["start"], "end": table.end_states["start"], "states": states, "rules": rules}
