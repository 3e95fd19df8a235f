"""Turns the syntax tree into the bound tree: resolves names, and gives values their types and units."""
