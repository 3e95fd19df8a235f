"""Reads the galaxies that SAGE and its successor Mimic write in HDF5."""
