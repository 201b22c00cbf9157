"""The base class and the field types of settings models."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import time
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    SecretStr,
    WithJsonSchema,
    model_validator,
)

from relaygate.config import scalars
from relaygate.config.problems import Invalid, shown, suggest

T = TypeVar("T")

MAX_NAME_LENGTH = 100
_NAME = re.compile(r"[^\W\d][\w-]*")
_RESERVED = frozenset({"not", "previous", "true", "false"})


class Section(BaseModel):
    """A mapping in a user's file. A field's docstring becomes its help in the JSON Schema."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, raw: Any) -> Any:
        return {} if raw == "" else raw


def check_name(name: str) -> str:
    """Names also stand in topics, URLs and text messages, so they are kept plain."""
    if not _NAME.fullmatch(name) or len(name) > MAX_NAME_LENGTH:
        raise Invalid(
            f"{shown(name)} is not a name",
            f"use up to {MAX_NAME_LENGTH} letters, digits, _ and -, starting with a letter",
        )
    if name.lower() in _RESERVED:
        raise Invalid(f"{name!r} is a reserved word", "choose another name")
    return name


def one_of(*choices: str) -> BeforeValidator:
    """Lets a `Literal` of `choices` be typed in any case."""
    by_lower = {choice.lower(): choice for choice in choices}
    return BeforeValidator(lambda raw: by_lower.get(scalars.as_text(raw).strip().lower(), raw))


def spelled(spellings: dict[str, str]) -> BeforeValidator:
    """Lets a lower-case `Literal` be typed in any case, or in the further ways that are given."""

    def standard(raw: Any) -> str:
        word = scalars.as_text(raw).strip().lower()
        return spellings.get(word, word)

    return BeforeValidator(standard)


def parsed_by(parse: Callable[[str], Any]) -> PlainValidator:
    """For a field whose value is `parse(text)`. `parse` raises `Invalid`."""
    return PlainValidator(TextParser(parse), json_schema_input_type=str | int)


@dataclass(frozen=True)
class TextParser:
    parse: Callable[[str], Any]

    def __call__(self, raw: Any) -> Any:
        return self.parse(scalars.as_text(raw))


def _parse_zone(text: str) -> ZoneInfo:
    try:
        return ZoneInfo(text.strip())
    except (KeyError, ValueError, OSError, RecursionError):  # Each part of it is imported.
        known = {name.lower(): name for name in sorted(available_timezones())}
        if name := known.get(text.strip().lower()):
            return ZoneInfo(name)
        fix = suggest(text, known.values(), "use a name such as Europe/London")
        raise Invalid(f"unknown time zone {shown(text)}", fix) from None


def _positive(millis: int) -> int:
    if millis <= 0:
        raise Invalid("this duration cannot be zero", "give at least 1ms")
    return millis


def _as_list(raw: Any) -> Any:
    if isinstance(raw, list):
        return raw
    return [] if raw == "" else [raw]


class ListOrOne:
    """Marks a list that may also be written as its only item."""

    @staticmethod
    def __get_pydantic_json_schema__(core: Any, handler: Any) -> dict[str, Any]:
        schema = handler(core)
        return {"anyOf": [schema, schema.get("items", {})]}


ANY_SCALAR = {"type": ["string", "number", "boolean"]}

Text = Annotated[str, BeforeValidator(scalars.as_text), WithJsonSchema(ANY_SCALAR)]
Secret = Annotated[SecretStr, BeforeValidator(scalars.as_text), WithJsonSchema(ANY_SCALAR)]
Name = Annotated[str, AfterValidator(check_name)]
Switch = Annotated[bool, BeforeValidator(scalars.parse_switch)]
Integer = Annotated[int, BeforeValidator(scalars.parse_integer)]
Real = Annotated[float, PlainValidator(scalars.parse_number, json_schema_input_type=float)]
"""A number. It stays an int if it was typed as one."""
Duration = Annotated[int, parsed_by(scalars.parse_duration)]
"""Milliseconds."""
Interval = Annotated[Duration, AfterValidator(_positive)]
"""Milliseconds, more than zero."""
TimeOfDay = Annotated[time, parsed_by(scalars.parse_time_of_day)]
Zone = Annotated[ZoneInfo, parsed_by(_parse_zone)]
Items = Annotated[list[T], BeforeValidator(_as_list), ListOrOne]
Entries = Annotated[dict[str, T], BeforeValidator(lambda raw: {} if raw == "" else raw)]
NamedEntries = Annotated[dict[Name, T], BeforeValidator(lambda raw: {} if raw == "" else raw)]


class Between:
    """The range of a number, both ends included: `Annotated[Integer, Between(0, 255)]`."""

    def __init__(self, low: float, high: float) -> None:
        self.low = low
        self.high = high

    def check(self, value: float) -> float:
        if not self.low <= value <= self.high:
            raise Invalid(f"{value} is out of range", f"give {self.low} to {self.high}")
        return value

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return AfterValidator(self.check).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, core: Any, handler: Any) -> dict[str, Any]:
        return {**handler(core), "minimum": self.low, "maximum": self.high}
