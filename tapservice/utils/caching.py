"""Caches results on the catalogue object that they were computed from, so that they last as long as it does."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def cached_on_instance(function: Function) -> Function:
    """Cache each result on the first argument, such as a `Schema`. One thread computes it while the others wait."""

    @wraps(function)
    def cached(instance: Any, *arguments: Any) -> Any:
        results, key = vars(instance).setdefault("_cache", {}), (function, *arguments)
        if key not in results:
            with vars(instance).setdefault("_cache_lock", threading.RLock()):
                if key not in results:
                    results[key] = function(instance, *arguments)
        return results[key]

    return cast(Function, cached)
