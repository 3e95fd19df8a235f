"""Points to a smooth picture of their density."""

import base64
import struct
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_NEIGHBOURS = 12
_LEAST_CONTRAST, _GREATEST_CONTRAST = 30, 1e4
# Colours of the magma scale, which the pages use for the same maps.
_RAMP = np.frombuffer(bytes.fromhex("000004 1c1044 4f127b 812581 b5367a e55064 fb8761 fec287 fcfdbf"), np.uint8)


@dataclass(frozen=True)
class Picture:
    levels: NDArray[np.uint8]  # rows from the bottom; even steps in the logarithm from `low` to `high`
    low: float
    high: float

    @property
    def base64(self) -> str:
        return base64.b64encode(self.levels.tobytes()).decode()

    def png(self) -> bytes:
        stops = _RAMP.reshape(-1, 3)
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
    """Return points per unit area in a square about 0. Each is spread over the distance to its nearest few."""
    from scipy import ndimage

    mode = "wrap" if periodic else "reflect"
    waiting = counts = np.histogram2d(up, across, cells, [(-width / 2, width / 2)] * 2)[0]
    density = np.zeros_like(counts)
    *narrower, widest = np.geomspace(0.7, cells / 20, 9)
    for sigma in narrower:
        side = 2 * round(sigma) + 1
        is_crowded = ndimage.uniform_filter(counts, side, mode=mode) * side**2 > _NEIGHBOURS + 0.5
        density += ndimage.gaussian_filter(waiting * is_crowded, sigma, mode=mode)
        waiting = waiting * ~is_crowded
    return np.asarray(density + ndimage.gaussian_filter(waiting, widest, mode=mode)) * (cells / width) ** 2


def pictures_of(densities: list[NDArray], black_share: float = 0.05) -> list[Picture]:
    """Put maps on one colour scale, below which lies a share of the cells. At least one map must have a point."""
    values = np.concatenate([density[density > 0] for density in densities])
    low = float(max(np.quantile(values, black_share), values.max() / _GREATEST_CONTRAST))
    high = float(max(values.max(), low * _LEAST_CONTRAST))
    steps = [255 * np.log(np.maximum(density, low) / low) / np.log(high / low) for density in densities]
    return [Picture(each.round().astype(np.uint8), low, high) for each in steps]
