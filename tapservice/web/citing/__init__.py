"""Serves the permanent pages of cited queries."""
