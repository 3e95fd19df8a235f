"""Runs queries on PostgreSQL, on the primary or on a replica."""
