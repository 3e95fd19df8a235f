"""Reads the merger trees and the galaxies of Galacticus."""
