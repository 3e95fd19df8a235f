"""The routes of DataLink and cone search, in the access matrix."""

MATRIX = []


def prepare(publish_halos):
    pass
