"""Saving a whole home in one file, and loading that into an empty home."""
