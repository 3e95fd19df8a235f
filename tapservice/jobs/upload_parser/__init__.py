"""Parses a user's file in a separate process, which has a memory limit and can be killed at any moment."""
