"""Caches that last exactly as long as the part of the catalogue that they were made from."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def cached_on_instance(function: Function) -> Function:
    """Keep each result on the first argument, such as a `Schema`. One thread makes it while the others wait."""

    @wraps(function)
    def look_up(owner: Any, *arguments: Any) -> Any:
        results, key = vars(owner).setdefault("_kept", {}), (function, *arguments)
        if key not in results:
            with vars(owner).setdefault("_keeping", threading.RLock()):
                if key not in results:
                    results[key] = function(owner, *arguments)
        return results[key]

    return cast(Function, look_up)
