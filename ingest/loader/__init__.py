"""Turns a reader's `Source` into a table for the store: assigns roles, validates rows and follows links."""
