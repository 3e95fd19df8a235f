"""Numbers a Tipsy snapshot by the time step in its name."""

import glob
import re
from pathlib import Path

from ingest.readers.runs import LARGEST_SNAPNUM

# A shorter number before a suffix is more often the size of a grid, as in cosmo.768.tbin.
_NAME = re.compile(r"(?P<stem>.*(?=\.)|.*snap[a-z]*)[._]?(?P<step>[0-9]+$|[0-9]{5,}(?=\.[A-Za-z]\w*$))(?P<suffix>.*)")


def stem_and_step(path: Path) -> tuple[str, int | None]:
    found = _NAME.fullmatch(path.name)
    return (found["stem"], int(found["step"])) if found else (path.stem, None)


def snapnum_of(path: Path) -> int | None:
    """Return the step, or the output's rank in its run if some step is too large for a snapshot's number."""
    if not (own := _NAME.fullmatch(path.name)):
        return None
    folder, pattern = path.absolute().parent, f"{glob.escape(own['stem'])}*"
    has_own_folder = own["step"] in folder.name
    others = folder.parent.glob(f"*/{pattern}") if has_own_folder else folder.glob(pattern)
    names = filter(None, (_NAME.fullmatch(each.name) for each in (path, *others)))
    steps = sorted({int(each["step"]) for each in names if each.group("stem", "suffix") == own.group("stem", "suffix")})
    return int(own["step"]) if steps[-1] <= LARGEST_SNAPNUM else steps.index(int(own["step"]))
