"""Serves the pages for browsers."""
