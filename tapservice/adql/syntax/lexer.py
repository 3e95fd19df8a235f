"""Splits a query into tokens. The parser decides whether a word is a keyword."""

import re
from typing import NamedTuple

from tapservice.adql.context import Span

END = "$END"
INVALID = "$INVALID"

_TOKEN = re.compile(
    r"""
      (?P<blank>(?m:^)[ \t]*\#[^\r\n]* | [^\S\n]+ | \n | --[^\r\n]* | /\*.*?\*/ | [\ufeff\u200b])
    | (?P<NUMBER>(?>0[xX][0-9a-fA-F]+ | (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?![\w.]))
    | (?P<STRING>[Nn]?'(?:[^']++|'')*+')
    | (?P<word>[^\W\d]\w*)
    | (?P<quoted>"(?:[^"]++|"")++")
    | (?P<loose>`[^`]+` | (?<![\w)\]"`])\[(?![\s\d]+\])[^\[\]]+\])
    | (?P<VARIABLE>@\w+)
    | (?P<invalid>\.?[0-9][\w.]* | \*\* | && | <=> | << | >> | =[<>] | /\*)
    | (?P<sign><> | != | == | <= | >= | \|\| | :: | := | \.\. | [-+*/%=<>(),;.&|\[\]])
    | (?P<other>.)
    """,
    re.VERBOSE | re.DOTALL,
)
_SYNONYMS = {"!=": "<>", "==": "=", "..": "."}


class Token(NamedTuple):
    kind: str  # NAME, NUMBER, STRING, VARIABLE, END, INVALID, or the sign itself
    text: str  # without quotes
    span: Span
    word: str = ""  # a bare name in upper case, which may be a keyword
    exact: bool = False  # a name in double quotes, whose letter case counts

    def matches(self, name: str) -> bool:
        return self.text == name if self.exact else self.text.lower() == name.lower()


def tokenize(text: str) -> list[Token]:
    """Return the tokens, which end with END or with the first that is INVALID."""
    tokens = []
    for match in _TOKEN.finditer(text):
        group, found, span = match.lastgroup, match.group(), match.span()
        if group == "blank":
            continue
        if group == "word":
            tokens.append(Token("NAME", found, span, found.upper()))
        elif group == "sign":
            sign = _SYNONYMS.get(found, found)
            tokens.append(Token(sign, sign, span))
        elif group in ("NUMBER", "VARIABLE"):
            tokens.append(Token(group, found, span))
        elif group == "STRING":
            tokens.append(Token(group, found[found.index("'") + 1 : -1].replace("''", "'"), span))
        elif group == "quoted":
            tokens.append(Token("NAME", found[1:-1].replace('""', '"'), span, exact=True))
        elif group == "loose":
            # MySQL's backticks and T-SQL's brackets quote a name without making its case count.
            tokens.append(Token("NAME", found[1:-1], span))
        else:
            return [*tokens, Token(INVALID, found, span)]
    end = tokens[-1].span[1] if tokens else 0
    return [*tokens, Token(END, "", (end, end))]
