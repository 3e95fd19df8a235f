"""Serves the Parquet files of tables."""
