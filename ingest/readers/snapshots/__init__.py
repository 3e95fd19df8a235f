"""Reads the particle snapshots of Gadget, Arepo, GIZMO and SWIFT."""
