"""Parses a query: decides which words are keywords, feeds the tokens to the parser, and reports syntax errors."""

import re
from typing import TYPE_CHECKING

from tapservice.adql import limits
from tapservice.adql.context import Context
from tapservice.adql.syntax import errors, nodes
from tapservice.adql.syntax.lexer import END, INVALID, Token, tokenize
from tapservice.errors import QueryError

if TYPE_CHECKING:
    from tapservice.adql.syntax.lark_parser import TokenParser

# These are names only after a dot. Any other keyword is a name wherever it makes no sense as a keyword.
_ALWAYS_KEYWORDS = {
    *("SELECT", "DISTINCT", "ALL", "INTO", "FROM", "JOIN", "ON", "USING", "WHERE", "HAVING", "WITH", "AS"),
    *("UNION", "INTERSECT", "EXCEPT", "AND", "OR", "NOT", "IN", "IS", "BETWEEN", "LIKE", "NULL"),
    *("CASE", "WHEN", "THEN", "ELSE"),
}
# These could be a name or a keyword at the same position, and the next token decides.
_COUNT = ("NUMBER", "VARIABLE", "(")
_FOLLOWED_BY = {
    **dict.fromkeys(("CAST", "EXISTS", "ANY", "SOME", "FILTER", "LATERAL"), ("(",)),
    "TOP": _COUNT,
    "OFFSET": (*_COUNT, "-"),
    "LIMIT": (*_COUNT, "-", "ALL"),
}
# Nodes that are built here, and that the grammar takes as one token.
_SHORTCUTS = {"CONSTANTS", "ITEMS", "OPERAND", "VALUE"}
_COMPARING = {"=", "<>", "<", "<=", ">", ">=", "BETWEEN", "AND", "OR"}
_UNREADABLE = re.compile("[\0\ud800-\udfff]")


def parse(context: Context) -> nodes.Script:
    if unreadable := _UNREADABLE.search(context.text):
        raise errors.syntax_error(context, [Token(INVALID, unreadable.group(), unreadable.span())], 0, set())
    tokens = tokenize(context.text)
    if len(tokens) > limits.MAX_TOKENS:
        raise QueryError(
            f"The query has more than {limits.MAX_TOKENS:,} names, values and signs. {limits.UPLOAD_INSTEAD}"
        )
    parser, index = _feed(tokens, len(tokens))
    if index < len(tokens):
        # Rules may have been reduced before the token was rejected, which would hide some of the alternatives.
        parser, _ = _feed(tokens, index)
        raise errors.syntax_error(context, tokens, index, parser.expected() - _SHORTCUTS)
    return parser.tree


def _feed(tokens: list[Token], stop: int) -> tuple["TokenParser", int]:
    """Feed a new parser the tokens before `stop`. Return it, and the index of the first token that it did not take."""
    from tapservice.adql.syntax.lark_parser import KEYWORDS, TokenParser  # most commands never need lark

    parser, index, previous = TokenParser(), 0, ""
    while index < stop:
        token = tokens[index]
        kinds = _possible_kinds(tokens, index) if token.word in KEYWORDS else (token.kind,)
        # Lone names and numbers skip up to ten reductions each, unless an error's alternatives are wanted.
        if stop == len(tokens) and kinds[0] in ("NAME", "NUMBER"):
            if previous == "SELECT" or (previous == "NUMBER" and tokens[index - 2].word == "TOP"):
                items = _leading_names(tokens, index, KEYWORDS)
                if items and parser.feed("ITEMS", items, token.span[0], items[-1].span[1]):
                    index, previous = index + 2 * len(items), ","
                    continue
            kinds = (*_shortcuts(previous, tokens[index + 1]), *kinds)
        for kind in kinds:
            if parser.feed(kind, _operand(token) if kind in _SHORTCUTS else token, *token.span):
                break
        else:
            break
        index += 1
        if kind == "(" and previous == "IN":
            constants, index = _leading_constants(tokens, index)
            if constants:
                parser.feed("CONSTANTS", constants, constants[0].span[0], constants[-1].span[1])
        previous = kind
    return parser, index


def _shortcuts(previous: str, following: Token) -> tuple[str, ...]:
    """Return the larger part of a query that a name or number between these two must be, if there is one."""
    after = following.word or following.kind
    if previous in ("SELECT", "(", ",") and after in (",", ")", "FROM"):
        return ("OPERAND",)
    if (previous in _COMPARING or previous == "WHERE") and (after in _COMPARING or after in (")", END)):
        return ("VALUE",)
    return ()


def _leading_names(tokens: list[Token], index: int, keywords: set[str]) -> list[nodes.Item]:
    """Read the names of a select list from `index` on, while a comma follows each."""
    items = []
    while (token := tokens[index]).kind == "NAME" and token.word not in keywords and tokens[index + 1].kind == ",":
        items.append(nodes.Item(token.span, _operand(token), None))
        index += 2
    return items


def _operand(token: Token) -> nodes.Node:
    return nodes.Number(token.span, token) if token.kind == "NUMBER" else nodes.Path(token.span, [token])


def _possible_kinds(tokens: list[Token], index: int) -> tuple[str, ...]:
    """Return the ways to read a word that is spelt like a keyword, in the order in which to try them."""
    word, following = tokens[index].word, tokens[index + 1]
    if index and tokens[index - 1].kind == ".":
        return ("NAME",)
    if word in _ALWAYS_KEYWORDS:
        return (word,)
    if word in _FOLLOWED_BY and (following.word or following.kind) not in _FOLLOWED_BY[word]:
        return ("NAME",)
    return word, "NAME"


def _leading_constants(tokens: list[Token], index: int) -> tuple[list[nodes.Node], int]:
    """Read constants from `index` on, while a comma follows each. Return them, and the index after the last comma.

    The grammar takes ten reductions to make an expression of a constant, which is too slow for a list of 20,000 ids.
    """
    constants: list[nodes.Node] = []
    while True:
        first = tokens[index]
        last = index + (first.kind == "-")
        token = tokens[last]
        if token.kind not in ("NUMBER", "STRING") or tokens[last + 1].kind != ",":
            return constants, index
        node = nodes.Number(token.span, token) if token.kind == "NUMBER" else nodes.Constant(token.span, token.text)
        constants.append(node if token is first else nodes.Operation((first.span[0], token.span[1]), "-", [node]))
        index = last + 2
