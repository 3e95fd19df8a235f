"""Makes NULL of the zeros that SOAP writes where it has not computed a value."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ingest.readers import hdf5
from ingest.readers.arrays import FileArrays, LazySlice, Slice
from ingest.readers.base import Header, variant
from ingest.readers.hdf5_attributes import attr_number, attr_text
from ingest.readers.null_rows import without_rows

IS_CENTRAL = "InputHalos/IsCentral"
_ABOVE_ZERO = float(np.finfo(np.float32).tiny)


@dataclass(frozen=True)
class _Filter:
    """A value was computed only for rows in which the sum of some datasets reaches a threshold."""

    datasets: tuple[str, ...]
    threshold: float
    # The file lacks some of the datasets. A run without baryons counts those as 0, but they may also have been cut
    # out of a copy, so only zeros are hidden.
    is_partial: bool = False


def without_uncomputed(header: Header, root: Any, arrays: FileArrays, datasets: Mapping[str, Any]) -> FileArrays:
    by_group: dict[str, list[_Filter]] = {}
    filters = {}
    for field in arrays.fields:
        dataset = datasets[field.name]
        if (group := dataset.name.rpartition("/")[0].strip("/")) not in by_group:
            by_group[group] = _group_filters(header, root, group)
        # A concentration takes ten particles, whatever the filters say.
        unfitted = [_Filter((dataset.name,), _ABOVE_ZERO)] * field.name.startswith("Concentration")
        if found := (*by_group[group], *_declared_filter(header, root, dataset), *unfitted):
            filters[field.name] = found
    if not filters:
        return arrays
    needed, rows = {each for found in filters.values() for each in found}, arrays.rows

    def slices(step: int) -> Iterator[Slice]:
        with hdf5.open_file(header) as file:
            deciding = {path: file[path] for each in needed for path in each.datasets}
            for start, values in zip(range(0, rows, step), arrays.slices(step), strict=True):
                stop = min(start + step, rows)
                read = {path: hdf5.read_slice(dataset, start, stop) for path, dataset in deciding.items()}
                failing = {
                    each: sum((read[path] for path in each.datasets), np.zeros(stop - start)) < each.threshold
                    for each in needed
                }
                yield LazySlice(values, partial(_masked, values, filters, failing))

    return replace(arrays, slices=slices)


def _masked(
    stored: Slice, filters: Mapping[str, Sequence[_Filter]], failing: Mapping[_Filter, np.ndarray], name: str
) -> np.ndarray:
    values = stored[name]
    if name not in filters:
        return values
    hidden = (
        failing[each] & ~values.reshape(len(values), -1).any(axis=1) if each.is_partial else failing[each]
        for each in filters[name]
    )
    return without_rows(values, reduce(np.logical_or, hidden))


def _group_filters(header: Header, root: Any, group: str) -> list[_Filter]:
    names = group.split("/")
    # A projected aperture declares its filter once for all three axes.
    above = ("/".join(names[:depth]) for depth in range(1, len(names) + 1))
    filters = [each for path in above for each in _declared_filter(header, root, root[path])]
    if names[0] == "SO" and IS_CENTRAL in root:
        filters.append(_Filter((IS_CENTRAL,), 1))
    # These are 0 where no radius had the overdensity, where a smaller sphere already held the whole subhalo, and in
    # the group of a subhalo that is not the central of one.
    witness = {"SO": "TotalMass", "InclusiveSphere": "TotalMass", "InputHalos/FOF": "Masses"}
    path = f"{group}/{witness.get(group) or witness.get(names[0])}"
    if path in root and not attr_number(root[path].attrs, "Masked"):
        filters.append(_Filter((path,), _ABOVE_ZERO))
    return filters


def _declared_filter(header: Header, root: Any, item: Any) -> list[_Filter]:
    if not attr_number(item.attrs, "Masked"):
        return []
    if (combination := attr_text(item.attrs, "Mask Dataset Combination") or "sum") != "sum":
        remedy = "Load the group as a plain table, with --format hdf5 --part GROUP; masked values then stay 0."
        raise variant(header.path, "SOAP", f"{item.name} is masked by the {combination} of its filter's data", remedy)
    names = [name.decode() if isinstance(name, bytes) else str(name) for name in np.ravel(item.attrs["Mask Datasets"])]
    present = tuple(name for name in names if name in root)
    return [_Filter(present, attr_number(item.attrs, "Mask Threshold"), len(present) < len(names))]
