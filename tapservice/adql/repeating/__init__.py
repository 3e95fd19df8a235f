"""Decides whether a query will give the same rows each time that it runs."""
