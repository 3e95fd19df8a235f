"""Drafts, reads and publishes the TOML file that describes a whole simulation."""
