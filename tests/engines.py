"""Runs a test once on each engine. A module asks for that with `pytestmark = on_both_engines`."""

import pytest

ENGINES = ("postgres", "duckdb")
on_both_engines = pytest.mark.usefixtures("engine")
_insisted = []


@pytest.fixture(params=ENGINES)
def engine(request):
    """Make the `query` fixture and `World` insist on one engine, and give its name."""
    _insisted.append(request.param)
    yield request.param
    _insisted.pop()


def engine_options():
    return {"engine": _insisted[-1]} if _insisted else {}
