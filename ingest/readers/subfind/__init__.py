"""Reads the catalogues of friends-of-friends groups and Subfind's subhaloes, as Gadget and Arepo write them."""

from ingest.readers.base import READERS
from ingest.readers.snapshots.gadget import GadgetBinary
from ingest.readers.subfind.blocks import SubfindBlocks
from ingest.readers.subfind.gadget4_binary import Gadget4Binary
from ingest.readers.subfind.hdf5 import Gadget4Groups, Subfind

__all__ = ["Gadget4Binary", "Gadget4Groups", "Subfind", "SubfindBlocks"]

# Readers are asked in this order, and a binary chunk without groups would pass for a snapshot.
READERS[GadgetBinary.name] = READERS.pop(GadgetBinary.name)
