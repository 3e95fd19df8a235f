"""Reads the particle snapshots of Gadget, Arepo and SWIFT."""
