"""Reads the output of the Amiga Halo Finder, and of its tools MergerTree and ahfHaloHistory.

Its files say little about themselves. `outputs` finds by their names those that belong together, and `parameters`
reads the log. `catalogue` and `lists` parse the files that a table is linked by.
"""

from ingest.readers.ahf.base import Ahf
from ingest.readers.ahf.halos import AhfHalos, AhfHistory
from ingest.readers.ahf.members import AhfMembers
from ingest.readers.ahf.profiles import AhfProfiles
from ingest.readers.ahf.progenitors import AhfMainProgenitors, AhfProgenitors

__all__ = ["Ahf", "AhfHalos", "AhfHistory", "AhfMainProgenitors", "AhfMembers", "AhfProfiles", "AhfProgenitors"]
