"""Provides what all sections of a TOML description share: their base class, and checks of single values."""

from collections.abc import Callable, Collection
from dataclasses import fields
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, model_validator

from tapservice.adql.names import nearest, suggestion
from tapservice.errors import InputError

Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


def choose(value: str, choices: Collection[str], what: str) -> str:
    if value not in choices:
        hint = suggestion(nearest(value, choices))
        raise ValueError(f"there is no {what} {value!r}.{hint} The choices are {', '.join(choices)}.")
    return value


def converted_by(convert: Callable[[str], str]) -> AfterValidator:
    def converted(text: str) -> str:
        try:
            return convert(text)
        except InputError as error:
            raise ValueError(str(error)) from None

    return AfterValidator(converted)


def checked_by(check: Callable[[str], object]) -> AfterValidator:
    def checked(text: str) -> str:
        check(text)
        return text

    return converted_by(checked)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError(f"it must be a table with keys among {', '.join(cls.model_fields)}.")
        for key, value in given.items():
            choose(key, cls.model_fields, "key")
            if "\\x00" in repr(value) and not isinstance(value, dict):
                raise ValueError(f"{key} holds a NUL character. Remove it.")
        return given

    def values_for(self, kind: type) -> dict[str, Any]:
        """Return the keys that were given and are also fields of a dataclass."""
        given = {name: getattr(self, name) for name in self.model_fields_set & {each.name for each in fields(kind)}}
        return {name: tuple(value) if isinstance(value, list) else value for name, value in given.items()}
