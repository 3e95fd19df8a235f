"""Makes names unique."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain, count


def unique_name(stem: str, taken: set[str], *, ignore_case: bool = True, first_number: int = 2) -> str:
    """Return `stem`, numbered if need be so that it is not among `taken`, which is in lower case if case is ignored."""
    candidates = chain([stem], (f"{stem}_{number}" for number in count(first_number)))
    return next(name for name in candidates if (name.lower() if ignore_case else name) not in taken)


def distinct_names(names: Sequence[str]) -> list[str]:
    """Number the names that occur more than once: `id`, `id` become `id_1`, `id_2`."""
    result, taken = list(names), set(names)
    last_numbers = {name: 0 for name, times in Counter(names).items() if times > 1}
    for index, name in enumerate(names):
        if name in last_numbers:
            result[index] = unique_name(name, taken, ignore_case=False, first_number=last_numbers[name] + 1)
            last_numbers[name] = int(result[index].rpartition("_")[2])
    return result
