"""The types that several routes take and give."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

from pydantic import Field, PlainValidator, StringConstraints

from relaygate.block_runtime.points import Value
from relaygate.config.problems import Invalid
from relaygate.config.scalars import parse_duration

MAX_NAME_LENGTH = 400
_EPOCH = datetime.fromtimestamp(0, UTC)


def _scalar(raw: Any) -> Value:
    if not isinstance(raw, bool | int | float | str):
        raise ValueError("give true, false, a number or text")
    return raw


def _duration(raw: Any) -> int:
    try:
        return parse_duration(str(_scalar(raw)))
    except Invalid as error:
        raise ValueError(f"{error.message}; {error.fix}") from None


def iso_time(millis: int) -> str:
    time = _EPOCH + timedelta(milliseconds=millis)
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")


PointName = Annotated[str, StringConstraints(min_length=1, max_length=MAX_NAME_LENGTH)]
SearchText = Annotated[str, Field(max_length=200)]
Scalar = Annotated[Value, PlainValidator(_scalar, json_schema_input_type=Value)]
Duration = Annotated[int, PlainValidator(_duration, json_schema_input_type=str)]
"""Given with a unit, and kept in milliseconds."""
