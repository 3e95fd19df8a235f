"""Reads the catalogues of friends-of-friends groups and Subfind's subhaloes, as Gadget and Arepo write them."""

from ingest.readers.subfind.blocks import SubfindBlocks
from ingest.readers.subfind.gadget4_binary import Gadget4Binary
from ingest.readers.subfind.hdf5 import Gadget4Groups, Subfind

__all__ = ["Gadget4Binary", "Gadget4Groups", "Subfind", "SubfindBlocks"]
