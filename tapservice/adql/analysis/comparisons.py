"""Reads comparisons and BETWEEN as limits on a value, whichever way round they are written."""

from collections.abc import Iterator
from typing import NamedTuple

from tapservice.adql.tree import Expr, is_call, unconverted

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "="}


class Comparison(NamedTuple):
    """A value that a condition keeps `subject` on one side of, or equal to."""

    subject: Expr
    operator: str  # "<", ">" or "="; whether the limit itself is allowed makes no difference here
    value: Expr


def comparisons_in(*conditions: Expr, converted: bool = False) -> Iterator[Comparison]:
    """The subjects are without their changes of type, unless `converted` is set."""
    plain = (lambda subject: subject) if converted else unconverted
    for condition in conditions:
        if is_call(condition, "between"):
            subject, low, high = condition.args
            yield from (Comparison(plain(subject), ">", low), Comparison(plain(subject), "<", high))
        elif is_call(condition, *_MIRRORED):
            left, right = condition.args
            yield Comparison(plain(left), condition.name[0], right)
            yield Comparison(plain(right), _MIRRORED[condition.name][0], left)
