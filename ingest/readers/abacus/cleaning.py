"""Finds the files that clean a CompaSO catalogue, by merging haloes that the finder split wrongly."""

import os
from collections.abc import Iterator
from pathlib import Path

from ingest.readers.abacus.asdf import Array, open_asdf
from ingest.readers.abacus.outputs import Parameters, common_rows, mismatch, slab_number
from ingest.readers.base import damaged
from tapservice.errors import InputError

_FOLDER = "cleaned_halo_info"
_ANY_FILE = f"{_FOLDER}_*.asdf"


def cleaning_file(catalogue: Path) -> Path | None:
    """Return where a slab's cleaning is, or should be if other slabs or redshifts have theirs. Else return None."""
    if (slab := slab_number(catalogue)) is None:
        return None
    name = f"{_FOLDER}_{slab:03d}.asdf"
    # Links are not followed, since a folder of links is a usual way to choose among the files of an archive.
    folder = Path(os.path.abspath(catalogue)).parent  # noqa: PTH100
    places = list(_places(folder))
    for pattern in name, _ANY_FILE:
        if found := next((root / rest for root, rest in places if any((root / rest).glob(pattern))), None):
            return found / name
    for root, rest in places:
        if root.name.startswith("z") and any(root.parent.glob(str(Path("z[0-9]*", rest, _ANY_FILE)))):
            return root / rest / name
    return None


def _places(folder: Path) -> Iterator[tuple[Path, str]]:
    """Yield each folder that may hold the cleaning of this redshift, and the subfolder with the files."""
    yield folder, ""
    yield folder, _FOLDER
    yield (redshift := folder.parent), _FOLDER
    # The catalogue is in SIM/halos/z0.500/halo_info. The cleaning is in SIM/cleaning/z0.500, cleaning/SIM/z0.500 or,
    # for a suite, cleaning/small/SIM/z0.500.
    run = redshift.parent.parent
    for top in run, *run.parents:
        if (cleaning := top / "cleaning" / run.relative_to(top) / redshift.name).parent.is_dir():
            yield cleaning, _FOLDER
            yield cleaning, ""


def cleaning_arrays(catalogue: Parameters, rows: int, path: Path | None) -> dict[str, Array]:
    if path is None or not path.is_file():
        raise InputError(
            f"{catalogue.file.path} cannot be cleaned like the rest of its run, as {path or 'its cleaning file'} is "
            "missing. Copy that file, or load the haloes as the finder gave them with --part raw."
        )
    file = open_asdf(path)
    arrays = file.arrays("data")
    if "N_total" not in arrays:
        raise damaged(path, "CompaSO cleaning", "it has no N_total")
    catalogue.check_same_output(Parameters(file))
    if (cleaned := common_rows(arrays)) != rows:
        raise mismatch(catalogue.file.path, path, f"{rows:,} and {cleaned:,} rows")
    return arrays
