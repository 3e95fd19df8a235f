"""Runs queries on DuckDB, which is handed every table as Arrow batches."""
