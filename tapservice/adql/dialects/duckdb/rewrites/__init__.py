"""Rewrites a bound tree so that DuckDB reads few rows, and joins them by hashing."""
