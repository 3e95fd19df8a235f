"""Galacticus, SAGE and Pinocchio, which model haloes and galaxies without following particles."""
