"""Chooses an engine for a query, and runs the query on it within limits."""
