"""Serves the pages of accounts, saved queries and users' own tables."""
