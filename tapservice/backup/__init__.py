"""Saves a whole home in one file, and restores that into an empty home."""
