"""The way out: one query, within given limits, as Arrow batches."""
