"""Builds the page of one halo."""
