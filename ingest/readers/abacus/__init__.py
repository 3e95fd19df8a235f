"""Reads the output of Abacus: the halo catalogues of CompaSO, and particles."""
