"""Converts Arrow batches to and from files and PostgreSQL's binary COPY."""
