"""Gives DuckDB the spatial helpers that PostgreSQL has as functions, by writing them into the query itself.

A call `cosmotap.f(a, b)` becomes `invoke(lambda x, y: body, a, b)`. Unlike a macro, that computes each argument once,
and costs a new session nothing. Helpers that are plain expressions are PostgreSQL's own, and loops become lists.
"""

import re
from functools import lru_cache

from tapservice.adql.dialects.duckdb.formulas import angles, periodic, sky

_FORMULAS = angles.FORMULAS | periodic.FORMULAS | sky.FORMULAS
_CALL = re.compile(rf"(?:cosmotap\.)?\b({'|'.join(_FORMULAS)})\(")
_DECIMAL = re.compile(r"\b\d+\.\d+\b(?!e)")


@lru_cache(maxsize=1024)
def inlined(template: str) -> str:
    """Put the formulas in the place of their calls. The template must hold no text of a user's."""

    def opening(call: re.Match[str]) -> str:
        parameters, body = _FORMULAS[call[1]]
        return f"invoke(lambda {', '.join(parameters)}: {inlined(body)}, "

    # Without an exponent, DuckDB would read a number as a decimal, which may not give the same double.
    return _CALL.sub(opening, _DECIMAL.sub(r"\g<0>e0", template))
