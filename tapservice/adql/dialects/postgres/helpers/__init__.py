"""Defines the functions in the schema `cosmotap` that the emitted SQL calls."""
