"""Finds haloes in snapshots that are sorted on disk along a space-filling curve."""
