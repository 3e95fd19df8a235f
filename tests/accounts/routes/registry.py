"""The routes of the registry and its records, in the access matrix."""

MATRIX = []
