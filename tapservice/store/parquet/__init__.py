"""Keeps tables as immutable Parquet files."""
