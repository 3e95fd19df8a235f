"""Runs the LALR tables over the tokens. It keeps no state between queries, so threads can share it."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

from tapservice.adql import limits
from tapservice.adql.context import Context
from tapservice.adql.syntax import advice
from tapservice.adql.syntax.lexer import END, INVALID, Token, tokenize
from tapservice.adql.syntax.nodes import BUILDERS, Script
from tapservice.adql.syntax.tables import load_tables
from tapservice.errors import QueryError

# These are names only after a dot. Any other keyword is a name wherever it makes no sense as a keyword.
_ALWAYS_KEYWORDS = {
    *("SELECT", "DISTINCT", "ALL", "INTO", "FROM", "JOIN", "ON", "USING", "WHERE", "HAVING", "WITH", "AS"),
    *("UNION", "INTERSECT", "EXCEPT", "AND", "OR", "NOT", "IN", "IS", "BETWEEN", "LIKE", "NULL"),
    *("CASE", "WHEN", "THEN", "ELSE"),
}
# These could be a name or a keyword in the same place, and the next token decides.
_COUNT = ("NUMBER", "VARIABLE", "(")
_FOLLOWED_BY = {
    **dict.fromkeys(("CAST", "EXISTS", "ANY", "SOME", "FILTER", "LATERAL"), ("(",)),
    "TOP": _COUNT,
    "OFFSET": (*_COUNT, "-"),
    "LIMIT": (*_COUNT, "-", "ALL"),
}
_UNREADABLE = re.compile("[\0\ud800-\udfff]")


class Parser:
    def __init__(self, tables: dict[str, Any]) -> None:
        self.start: int = tables["start"]
        self.end: int = tables["end"]
        self.states: list[dict[str, int]] = tables["states"]
        self.rules: list[tuple[str, Callable[..., Any] | None, int, list[tuple[int, bool]]]] = [
            (name, BUILDERS[builder] if builder else None, length, kept)
            for name, builder, length, kept in tables["rules"]
        ]
        # Rules that only pass a value up are most of the work, and need no more than a change of state.
        self.renames = [
            name if not builder and length == 1 and kept and not kept[0][1] and name[0] != "_" else None
            for name, builder, length, kept in self.rules
        ]
        self._renamed = cache(self._after_renames)
        terminals = {symbol for state in self.states for symbol in state} - {rule[0] for rule in self.rules}
        self.terminals = sorted(terminals)
        self.keywords = {word for word in terminals if word.isalpha()} - {"NAME", "NUMBER", "STRING", "VARIABLE"}

    def parse(self, tokens: list[Token]) -> Script | int:
        """Return the tree, or the index of the first token that does not fit."""
        states, rules, renames = self.states, self.rules, self.renames
        stack, end = [self.start], 0
        starts: list[int] = []
        values: list[Any] = []
        for index, token in enumerate(tokens):
            kind = self._kind(tokens, index, stack) if token.word in self.keywords else token.kind
            while (action := states[stack[-1]].get(kind)) is not None and action < 0:
                if renames[~action]:
                    stack[-1] = self._renamed(stack[-2], stack[-1], kind)
                    continue
                name, builder, length, kept = rules[~action]
                base = len(values) - length
                children: list[Any] = []
                for position, splice in kept:
                    if not splice:
                        children.append(values[base + position])
                    elif children:
                        children += values[base + position]
                    else:
                        children = values[base + position]
                start = starts[base] if length else token.span[0]
                del values[base:], starts[base:], stack[base + 1 :]
                if builder:
                    values.append(builder((start, end), *children))
                else:
                    values.append(children if name[0] == "_" else children[0] if children else None)
                starts.append(start)
                stack.append(states[stack[-1]][name])
                if stack[-1] == self.end:
                    return values[0]
            if action is None:
                break
            stack.append(action)
            values.append(token)
            starts.append(token.span[0])
            end = token.span[1]
        return index

    def expected(self, tokens: list[Token]) -> set[str]:
        """Return the kinds of token that could follow these."""
        stack = [self.start]
        for index, token in enumerate(tokens[:-1]):
            kind = self._kind(tokens, index, stack) if token.word in self.keywords else token.kind
            kept, pushed = self._step(stack, kind)
            stack[kept:] = pushed
        return {kind for kind in self.terminals if self._step(stack, kind)[1]}

    def _after_renames(self, below: int, state: int, kind: str) -> int:
        while (action := self.states[state].get(kind, 0)) < 0 and (name := self.renames[~action]):
            state = self.states[below][name]
        return state

    def _kind(self, tokens: list[Token], index: int, stack: list[int]) -> str:
        word = tokens[index].word
        if index and tokens[index - 1].kind == ".":
            return "NAME"
        if word in _ALWAYS_KEYWORDS:
            return word
        following = tokens[index + 1]
        if word in _FOLLOWED_BY and (following.word or following.kind) not in _FOLLOWED_BY[word]:
            return "NAME"
        return word if self._step(stack, word)[1] else "NAME"

    def _step(self, stack: list[int], kind: str) -> tuple[int, list[int]]:
        """Try a token. Return how many states would stay and which would follow them: none if it does not fit."""
        kept = len(stack)
        pushed: list[int] = []
        while (action := self.states[pushed[-1] if pushed else stack[kept - 1]].get(kind)) is not None:
            if action >= 0:
                return kept, [*pushed, action]
            name, _, length, _ = self.rules[~action]
            kept -= max(0, length - len(pushed))
            del pushed[max(0, len(pushed) - length) :]
            pushed.append(self.states[pushed[-1] if pushed else stack[kept - 1]][name])
            if pushed[-1] == self.end and kind == END:
                return kept, pushed
        return kept, []


@cache
def _parser() -> Parser:
    return Parser(load_tables())


def parse(context: Context) -> Script:
    if unreadable := _UNREADABLE.search(context.text):
        raise advice.syntax_error(context, [Token(INVALID, unreadable.group(), unreadable.span())], 0, set())
    tokens = tokenize(context.text)
    if len(tokens) > limits.MAX_TOKENS:
        raise QueryError(
            f"The query has more than {limits.MAX_TOKENS:,} names, values and signs. {limits.UPLOAD_INSTEAD}"
        )
    outcome = _parser().parse(tokens)
    if isinstance(outcome, int):
        raise advice.syntax_error(context, tokens, outcome, _parser().expected(tokens[: outcome + 1]))
    return outcome
