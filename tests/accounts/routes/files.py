"""The routes of tables' files, in the access matrix."""

MATRIX = []
