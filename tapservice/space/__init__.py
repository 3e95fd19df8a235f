"""Computes Peano-Hilbert keys, and the ranges of keys that cover a shape. This package needs only numpy."""
