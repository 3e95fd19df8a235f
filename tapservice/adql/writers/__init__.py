"""Writes ADQL from tables' metadata, for users to read and run."""
