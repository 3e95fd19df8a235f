"""Publishes one region of a simulation under a new name."""
