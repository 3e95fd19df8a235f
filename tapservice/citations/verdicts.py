"""Says whether a result has the rows that were cited."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from tapservice.citations.fingerprints import COARSE_TOLERANCE, Fingerprint, Rounding
from tapservice.citations.pairing import can_be_paired
from tapservice.formats.rows import arrow_type
from tapservice.metadata import Column


class Verdict(StrEnum):
    IDENTICAL = "identical"
    WITHIN_ROUNDING = "within rounding"
    DIFFERENT = "different"


@dataclass(frozen=True)
class Outcome:
    """It is stored as JSON, so a new field needs a default."""

    verdict: Verdict | None  # None if nothing can be said
    message: str
    checksum: str = ""  # of the new rows, if they were read

    @property
    def is_same(self) -> bool:
        return self.verdict in (Verdict.IDENTICAL, Verdict.WITHIN_ROUNDING)


def other_shape(cited: Fingerprint, columns: Sequence[Column], row_count: int) -> Outcome | None:
    """Return the outcome if it is plain without reading any row."""
    if row_count != cited.row_count:
        return Outcome(Verdict.DIFFERENT, f"The rows differ: there are {row_count:,}, and were {cited.row_count:,}.")
    if [*map(arrow_type, columns)] != [*map(arrow_type, cited.columns)]:
        return Outcome(Verdict.DIFFERENT, "The rows differ: their columns are not of the cited number and types.")
    return None


def compare(cited: Fingerprint, new: Fingerprint) -> Outcome:
    """`new` must have been taken with the tolerances of `cited`."""
    if outcome := other_shape(cited, new.columns, new.row_count):
        return outcome
    if new.checksum == cited.checksum:
        return Outcome(Verdict.IDENTICAL, "The rows are identical to those that were cited.", new.checksum)
    if not (cited.rounding and new.rounding) or cited.rounding.exact_checksum != new.rounding.exact_checksum:
        return Outcome(Verdict.DIFFERENT, "The rows differ: there are as many, but with other values.", new.checksum)
    return Outcome(*_of_computed_columns(cited, cited.rounding, new, new.rounding), new.checksum)


def _of_computed_columns(
    cited: Fingerprint, before: Rounding, new: Fingerprint, now: Rounding
) -> tuple[Verdict | None, str]:
    differ = (
        "The rows differ in computed floating-point values, and in no others. The change is larger than rounding "
        "usually makes, but a sum whose terms cancel, such as a mean velocity near zero, can change that much."
    )
    if cited.rows is not None and new.rows is not None:
        if can_be_paired(cited.rows, new.rows, before.tolerances):
            return Verdict.WITHIN_ROUNDING, _same_within(max(before.tolerances))
        return Verdict.DIFFERENT, differ
    if before.coarse_checksum == now.coarse_checksum:
        return Verdict.WITHIN_ROUNDING, _same_within(COARSE_TOLERANCE)
    sums = zip(before.magnitudes, now.magnitudes, strict=True)
    if not all(math.isclose(old, value, rel_tol=2 * COARSE_TOLERANCE) for old, value in sums):
        return Verdict.DIFFERENT, differ
    return None, (
        "There is no verdict. The rows are as many, and the same apart from computed floating-point values. Those "
        "have the same sums, but some differ, and the result is too large to tell whether only by rounding."
    )


def _same_within(tolerance: float) -> str:
    return (
        f"The rows are the same to within rounding: computed floating-point values agree to "
        f"{round(-math.log10(tolerance))} digits, and all others are identical."
    )
