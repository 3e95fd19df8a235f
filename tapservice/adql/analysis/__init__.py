"""Reads facts off a bound tree, such as units, times, ranges and row counts. Every dialect may use them."""
