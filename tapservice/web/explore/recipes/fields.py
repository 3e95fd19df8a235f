"""Defines the form fields that recipes share."""

import math
import re
from typing import Any

from django import forms


class NumberListField(forms.CharField):
    """A list of numbers, separated by commas or spaces."""

    def __init__(self, low: float, high: float, min_count: int = 1, **options: Any) -> None:
        super().__init__(required=False, **options)
        self.low, self.high, self.min_count = low, high, min_count

    def clean(self, value: Any) -> list[float]:
        try:
            numbers = [float(part) for part in re.findall(r"[^\s,;]+", super().clean(value))]
        except ValueError:
            numbers = [math.nan]
        if not all(self.low <= number <= self.high for number in numbers) or 0 < len(set(numbers)) < self.min_count:
            amount = "numbers" if self.min_count == 1 else f"at least {self.min_count} numbers"
            raise forms.ValidationError(f"Give {amount} from {self.low:g} to {self.high:g}, with commas between them.")
        return sorted(set(numbers))


def bin_width(initial: float) -> forms.FloatField:
    return forms.FloatField(label="Bin width in dex", min_value=0.01, max_value=2, initial=initial)


# Django copies the fields for each form instance, so several forms can declare the same ones.
REDSHIFTS = NumberListField(0, 1000, label="Redshifts", help_text="The nearest snapshots are taken.")
MASSES = NumberListField(-10, 20, 2, label="Edges of the mass bins", help_text="As log₁₀ of the mass in h⁻¹ M☉.")
_HOST_CHOICES = {"distinct": "Distinct haloes only", "all": "Subhaloes too"}
HOSTS = forms.ChoiceField(label="Haloes", choices=_HOST_CHOICES, initial="distinct")
