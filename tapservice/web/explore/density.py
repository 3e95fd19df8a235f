"""Turns points into a smoothed image of their density."""

import struct
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_NEIGHBOURS = 12
_MIN_CONTRAST, _MAX_CONTRAST = 30, 1e4
# Colours of the magma scale, which the pages use for the same maps.
_COLOUR_MAP = np.frombuffer(bytes.fromhex("000004 1c1044 4f127b 812581 b5367a e55064 fb8761 fec287 fcfdbf"), np.uint8)


@dataclass(frozen=True)
class DensityImage:
    levels: NDArray[np.uint8]  # rows from the bottom; even steps in the logarithm from `low` to `high`
    low: float
    high: float

    def png(self) -> bytes:
        stops = _COLOUR_MAP.reshape(-1, 3)
        palette = np.stack([np.interp(range(256), np.linspace(0, 255, len(stops)), part) for part in stops.T], axis=1)
        chunks = {
            b"IHDR": struct.pack(">IIBBBBB", *self.levels.shape[::-1], 8, 3, 0, 0, 0),
            b"PLTE": palette.astype(np.uint8).tobytes(),
            b"IDAT": zlib.compress(np.pad(self.levels[::-1], ((0, 0), (1, 0))).tobytes()),
            b"IEND": b"",
        }
        return b"\x89PNG\r\n\x1a\n" + b"".join(
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
            for kind, data in chunks.items()
        )


def smoothed_density(across: NDArray, up: NDArray, width: float, cells: int, periodic: bool) -> NDArray:
    """Return points per unit area in a square about 0. Each is smoothed over the distance to its neighbours."""
    from scipy import ndimage

    mode = "wrap" if periodic else "reflect"
    unsmoothed = counts = np.histogram2d(up, across, cells, [(-width / 2, width / 2)] * 2)[0]
    density = np.zeros_like(counts)
    *narrower, widest = np.geomspace(0.7, cells / 20, 9)
    for sigma in narrower:
        side = 2 * round(sigma) + 1
        is_crowded = ndimage.uniform_filter(counts, side, mode=mode) * side**2 > _NEIGHBOURS + 0.5
        density += ndimage.gaussian_filter(unsmoothed * is_crowded, sigma, mode=mode)
        unsmoothed = unsmoothed * ~is_crowded
    return np.asarray(density + ndimage.gaussian_filter(unsmoothed, widest, mode=mode)) * (cells / width) ** 2


def images_of(densities: list[NDArray], black_fraction: float = 0.05) -> list[DensityImage]:
    """Put maps on one colour scale, with `black_fraction` of the cells below it. They must not all be empty."""
    values = np.concatenate([density[density > 0] for density in densities])
    low = float(max(np.quantile(values, black_fraction), values.max() / _MAX_CONTRAST))
    high = float(max(values.max(), low * _MIN_CONTRAST))
    steps = [255 * np.log(np.maximum(density, low) / low) / np.log(high / low) for density in densities]
    return [DensityImage(each.round().astype(np.uint8), low, high) for each in steps]
