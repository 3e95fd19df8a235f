"""Peano-Hilbert keys, periodic shapes and their key ranges. This package needs numpy alone."""
