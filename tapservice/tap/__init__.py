"""The IVOA endpoints."""
