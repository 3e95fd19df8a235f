"""Builds merger trees: it finds descendants from shared particles, and gives nodes depth-first ids."""
