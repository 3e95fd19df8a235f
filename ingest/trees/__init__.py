"""Depth-first ids, and progenitor links from shared particles."""
