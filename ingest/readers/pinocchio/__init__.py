"""Reads what Pinocchio 4 and 5 write, as text or in binary: catalogues, light cones and merger histories."""
