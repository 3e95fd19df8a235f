"""Reads, analyses and publishes simulation data, for the commands that load it."""
