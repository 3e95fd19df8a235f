"""Estimates what a query asks of any engine. That chooses the engine and explains the query, and never changes rows."""
