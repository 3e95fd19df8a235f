"""Keeps what this process has read of manifests and footers, up to a size. Files never change, so nothing is stale."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")

MAX_BYTES = 48 * 2**20  # each DuckDB worker has its own


class SizedCache:
    """Forgets what was used longest ago. Two threads may make one value at once, rather than hold up others."""

    def __init__(self) -> None:
        self.size = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Value], size_of: Callable[[Value], int]) -> Value:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
        size = size_of(value := make()) + 1000  # for the key and the objects themselves
        with self._lock:
            self.size += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while self.size > MAX_BYTES:
                self.size -= self._entries.popitem(last=False)[1][1]
        return value


CACHE = SizedCache()
