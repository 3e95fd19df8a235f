"""Turns the packed arrays of a CompaSO catalogue into columns in Mpc/h and km/s, named as abacusutils names them."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ingest.readers.abacus.asdf import Array
from ingest.readers.abacus.eigenvectors import axes_by_code
from ingest.readers.abacus.outputs import Parameters
from ingest.readers.arrays import ArrayField, Slice

_RATIO_SCALE = 32000  # the documents also speak of 30,000, but the writer uses this
_IN_BOXES = re.compile(r"(x|r100)_(L2)?com|SO_(L2max_)?(central_particle|radius)")
_IN_BOX_VELOCITIES = re.compile(r"(v|sigmav3d|meanSpeed|meanSpeed_r50|vcirc_max)_(L2)?com")
# These have a value for each earlier output, so their width differs from one redshift to the next.
HISTORIES = ("N_mainprog", "vcirc_max_L2com_mainprog", "sigmav3d_L2com_mainprog")


@dataclass(frozen=True)
class Unpacked:
    field: ArrayField
    values: Callable[[Slice], np.ndarray]  # from a slice of the packed arrays


def unpacked_fields(arrays: Mapping[str, Array], parameters: Parameters, history: int) -> list[Unpacked]:
    """`history` says for how many earlier outputs there are to be columns."""
    box, speed = parameters.box_size, parameters.positive("VelZSpace_to_kms")
    fields = []
    for array in arrays.values():
        if array.name in HISTORIES:
            fields += [_earlier(array, index) for index in range(history)]
        elif packed := list(_packed(array, arrays, box, speed)):
            fields += packed
        elif array.width:
            fields.append(_unscaled(array, arrays))
    return fields


def _real(name: str, width: int, values: Callable[[Slice], np.ndarray]) -> Unpacked:
    return Unpacked(ArrayField(name, np.dtype(np.float32), width), values)


def _packed(array: Array, arrays: Mapping[str, Array], box: float, speed: float) -> Iterator[Unpacked]:
    name, width = array.name, array.width
    if _IN_BOXES.fullmatch(name) or _IN_BOX_VELOCITIES.fullmatch(name):
        unit = box if _IN_BOXES.fullmatch(name) else speed
        yield Unpacked(ArrayField(name, array.dtype, width), lambda raw: raw[name] * unit)
    if not (found := re.fullmatch(r"(\w+?)(_com|_L2com)(_i16|_u16)?", name)):
        return
    stem, centre, packing = found.groups()
    radius, dispersion, mean_speed = (each + centre for each in ("r100", "sigmav3d", "meanSpeed_r50"))
    if packing == "_u16" and stem.endswith("_eigenvecs"):
        for axis in "Maj", "Mid", "Min":
            yield _axis(f"{stem}{axis}{centre}", name, axis)
    elif stem == "sigmav3d_r50" and not packing:
        yield _real(name, 1, lambda raw: _root_if_squared(raw[name], raw.get(mean_speed)) * speed)
    elif packing != "_i16":
        return
    elif stem == "sigman":
        yield _real(stem + centre, width, lambda raw: raw[name] / np.float32(_RATIO_SCALE))
    elif re.fullmatch(r"r[0-9]+|rvcirc_max|sigmar", stem) and radius in arrays:
        yield _real(stem + centre, width, lambda raw: (raw[name].T * (raw[radius] * (box / _RATIO_SCALE))).T)
    elif stem.endswith("_to_sigmav3d") and dispersion in arrays:
        column = stem.removesuffix("_to_sigmav3d").replace("Max", "Maj") + centre
        yield _real(column, 1, lambda raw: raw[name] * (raw[dispersion] * (speed / _RATIO_SCALE)))
        if "Max" in name and (least := name.replace("Max", "Min")) in arrays:
            yield _real(f"sigmavMid{centre}", 1, lambda raw: _middle(raw[least], raw[name]) * raw[dispersion] * speed)


def _axis(column: str, packed: str, axis: str) -> Unpacked:
    return _real(column, 3, lambda raw: axes_by_code()[axis].take(raw[packed], axis=0))


def _root_if_squared(stored: np.ndarray, mean_speed: np.ndarray | None) -> np.ndarray:
    """Abacus stores the square of this one dispersion, which in its units is far below the same particles' speed."""
    with np.errstate(invalid="ignore"):
        root = np.sqrt(stored)
    return root if mean_speed is None else np.where(stored < 0.9 * mean_speed, root, stored)


def _middle(least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
    """The squares of the three ratios add up to 1."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(1 - (least / _RATIO_SCALE) ** 2 - (greatest / _RATIO_SCALE) ** 2)


def _earlier(array: Array, index: int) -> Unpacked:
    def values(raw: Slice) -> np.ndarray:
        stored = raw[array.name].reshape(len(raw[array.name]), array.width)
        column = stored[:, index] if index < array.width else np.zeros(len(stored), array.dtype)
        return np.ma.masked_array(column, column == 0)

    return Unpacked(ArrayField(f"{array.name}_{index}", array.dtype), values)


def _unscaled(array: Array, arrays: Mapping[str, Array]) -> Unpacked:
    name = array.name
    average = name.replace("_interp", "_avg")

    def has_average(raw: Slice) -> np.ndarray:
        return np.asarray(raw["pos_avg"].any(axis=1, keepdims=True))

    def values(raw: Slice) -> np.ndarray:
        stored = raw[name]
        if name in ("is_merged_to", "haloindex_mainprog"):
            return np.ma.masked_array(stored, stored <= 0)
        if name == "v_L2com_mainprog":
            return np.where(stored.any(axis=1, keepdims=True), stored, np.nan)
        if name in ("pos_avg", "vel_avg") and "pos_avg" in arrays:
            return np.where(has_average(raw), stored, np.nan)
        if name in ("pos_interp", "vel_interp") and {"pos_avg", average} <= arrays.keys():
            return np.where(has_average(raw), raw[average], stored)
        return stored % 3 if name == "origin" else stored

    return Unpacked(ArrayField(name, array.dtype, array.width), values)
