"""Serves what the Virtual Observatory needs beside TAP: a registry, DataLink, cone search and tables' files."""
