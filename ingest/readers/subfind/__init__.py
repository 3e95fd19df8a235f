"""Reads the catalogues of friends-of-friends groups and Subfind's subhaloes, as Gadget and Arepo write them."""

from ingest.readers.subfind.hdf5 import Gadget4Groups, Subfind

__all__ = ["Gadget4Groups", "Subfind"]
