"""Compiled loops, and the threads that run them on every core.

Kernels are serial and release the GIL, and Python threads share out the work. That compiles several times faster than
numba's own parallel loops, and needs no OpenMP or TBB.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba

from tapservice.config import get_config

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

CORES: int = numba.config.NUMBA_NUM_THREADS

if not numba.config.CACHE_DIR and not os.access(Path(__file__).parent, os.W_OK):
    numba.config.CACHE_DIR = str(get_config().folder("compiled"))


def kernel(function: Callable | None = None, **options: Any) -> Any:
    """Compile a function at its first call, and keep the machine code for later runs. Options are numba's."""
    if function is None:
        return partial(kernel, **options)
    return numba.njit(function, cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)


def in_parallel(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Return `work(item)` for each item, in order. At most CORES run at a time."""
    pool = ThreadPoolExecutor(CORES)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
