"""Unpacks the positions, velocities and ids of Abacus's particles. Positions are in Mpc/h, and velocities in km/s."""

import numpy as np

_CELL_MARK = 0xFF
_MIDDLE = 2048  # of 12 bits
_PACK9_RANGE = 2000


def unpack_rvint(records: np.ndarray, box_size: float) -> dict[str, np.ndarray]:
    """Each integer has millionths of the box in its upper 20 bits, and a velocity within 6000 km/s in the rest."""
    return {
        "pos": (records >> 12) * (box_size / 1e6),
        "vel": ((records & 0xFFF) - _MIDDLE).astype(np.float32) * (6000 / _MIDDLE),
    }


def unpack_ids(packed: np.ndarray) -> dict[str, np.ndarray]:
    """Three indices of 15 bits on the initial grid come first, then the tag, then 10 bits of the density's root."""
    upper = (packed >> 48).astype(np.uint16)
    root = (upper >> 1 & 0x3FF).astype(np.float32)
    return {"pid": (packed & 0x7FFF_7FFF_7FFF).astype(np.int64), "density": root * root, "tagged": upper & 1}


def count_pack9(records: np.ndarray) -> int:
    return int(np.count_nonzero(records.view(np.uint8)[:, 0] != _CELL_MARK))


class Pack9:
    """Unpacks consecutive records of six numbers in nine bytes. A cell's record comes before those of its particles."""

    def __init__(self, box_size: float, box_velocity: float) -> None:
        self._box_size, self._box_velocity = box_size, box_velocity
        self._cell = np.full((1, 6), np.nan)

    def unpack(self, records: np.ndarray) -> dict[str, np.ndarray]:
        records = records.view(np.uint8)
        first, shared, last = (records[:, start::3].astype(np.int16) for start in range(3))
        numbers = np.empty((len(records), 6), np.int16)
        numbers[:, 0::2] = (first << 4 | shared & 0xF) - _MIDDLE
        numbers[:, 1::2] = (shared >> 4 << 8 | last) - _MIDDLE

        # A cell has its mark, the number of cells along a side, its scale of velocities, and its three indices.
        is_cell = records[:, 0] == _CELL_MARK
        cells = np.concatenate([self._cell, numbers[is_cell] + _PACK9_RANGE])
        self._cell = cells[-1:]
        counts = np.diff(np.flatnonzero(is_cell), prepend=-1, append=len(records)) - 1
        if counts[0] and np.isnan(cells[0, 0]):
            raise ValueError("its first particle is in no cell")
        side = self._box_size / cells[:, 1:2]
        centre = (cells[:, 3:] + 0.5) * side - self._box_size / 2
        speed = cells[:, 2:3] / _PACK9_RANGE / cells[:, 1:2] * self._box_velocity
        particles = numbers[~is_cell]
        return {
            "pos": centre.repeat(counts, 0) + particles[:, :3] * (side / _PACK9_RANGE).repeat(counts, 0),
            "vel": particles[:, 3:] * speed.astype(np.float32).repeat(counts, 0),
        }
