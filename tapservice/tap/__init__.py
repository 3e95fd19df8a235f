"""Serves the IVOA protocols: TAP, UWS, VOSI and DALI."""
