"""The routes of DataCite records, BibTeX and the sitemap, in the access matrix."""

MATRIX = []
