"""Computes cosmological quantities from plain values and arrays, without Django or a database."""
