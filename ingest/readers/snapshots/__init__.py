"""Particle snapshots of Gadget, Arepo and SWIFT."""
