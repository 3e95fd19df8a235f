"""Reads the Tipsy snapshots of Gasoline, ChaNGa and PKDGRAV."""
