"""Defines the templates' tags and filters."""
