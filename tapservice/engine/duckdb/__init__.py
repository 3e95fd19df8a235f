"""Runs queries on DuckDB, in worker processes that are handed every table as Arrow batches.

Only `worker` and the modules that it imports may import duckdb. They use neither Django nor the service's settings.
"""
