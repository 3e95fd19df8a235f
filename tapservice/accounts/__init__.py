"""Identifies callers, and manages their accounts, limits and tables."""
