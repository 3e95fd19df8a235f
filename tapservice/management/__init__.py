"""Implements the commands of `cosmotap`, apart from those that load data, which are in `ingest`."""
