"""Serves DataLink and cone search."""
