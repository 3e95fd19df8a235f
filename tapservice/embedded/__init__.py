"""Finds, starts and stops the embedded PostgreSQL and Redis."""
