"""Stores tables in PostgreSQL, on the primary and on shards."""
