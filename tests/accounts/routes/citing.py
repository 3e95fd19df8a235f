"""The routes of cited queries, in the access matrix."""

MATRIX = []


def prepare(owner):
    return {}
