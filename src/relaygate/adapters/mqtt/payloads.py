"""What goes into the messages on the gateway's own topics, and what comes out of others'."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from relaygate.block_runtime.points import UNREAD, Image, Point
from relaygate.block_runtime.writes import Reason, Refused

MAX_COMMAND_BYTES = 8192
POINTS_PER_MESSAGE = 2000
MAX_MESSAGE_BYTES = 100_000
"""Below the 128 kB that AWS IoT takes."""

_encode = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, allow_nan=False).encode


class NoSuchField(Exception):
    """The message is JSON, but about something else."""


def to_json(value: object) -> bytes:
    return _encode(value).encode(errors="replace")


def data_bodies(
    now_ms: int,
    points: Sequence[Point],
    names: Mapping[Point, Sequence[str]],
    image: Image,
    max_bytes: int = MAX_MESSAGE_BYTES,
) -> Iterator[bytes]:
    """`data` messages that lack their `seq`."""
    second = datetime.fromtimestamp(now_ms // 1000, UTC)
    time = f"{second:%Y-%m-%dT%H:%M:%S}.{now_ms % 1000:03}Z"
    for start in range(0, len(points), POINTS_PER_MESSAGE):
        some = points[start : start + POINTS_PER_MESSAGE]
        yield from split_message(_data_message(time, some, names, image), max_bytes)


def _data_message(
    time: str, points: Sequence[Point], names: Mapping[Point, Sequence[str]], image: Image
) -> dict[str, Any]:
    """A point that has never been read has no value to show, and is only listed as bad."""
    values, qualities = image.values, image.qualities
    known = {
        name: values[p.slot] for p in points if qualities[p.slot] != UNREAD for name in names[p]
    }
    bad = [name for point in points if qualities[point.slot] for name in names[point]]
    message = {"time": time, "values": known, "bad": bad}
    if image.marked and (forced := [n for p in points if image.is_forced(p) for n in names[p]]):
        message["forced"] = forced
    return message


def split_message(message: dict[str, Any], max_bytes: int) -> Iterator[bytes]:
    """As `data` messages of at most `max_bytes`, except where a single point needs more."""
    body, values = to_json(message), message["values"]
    if (
        len(body) <= max_bytes
        or len(names := list({**values, **dict.fromkeys(message["bad"])})) < 2
    ):
        yield body
        return
    # With room for what each piece repeats, so that few have to be split again.
    count = math.ceil(len(body) / max(max_bytes * 0.9 - 70, 1))
    step = math.ceil(len(names) / max(count, 2))
    lists = {key: set(message[key]) for key in ("bad", "forced") if key in message}
    for start in range(0, len(names), step):
        some = names[start : start + step]
        piece = {**message, "values": {name: values[name] for name in some if name in values}}
        piece.update({key: [name for name in some if name in lists[key]] for key in lists})
        if not piece.get("forced", True):
            del piece["forced"]
        yield from split_message(piece, max_bytes)


def numbered(seq: int | None, body: bytes) -> bytes:
    return b'{"seq":%s,%s' % (b"null" if seq is None else b"%d" % seq, body[1:])


def reply_message(name: str, refusal: Refused | None) -> bytes:
    if refusal is None:
        return to_json({"point": name, "ok": True})
    return to_json({"point": name, "ok": False, "reason": refusal.message})


def too_long(limit: int) -> Refused:
    return Refused(Reason.OUT_OF_RANGE, f"the payload is longer than the limit of {limit:,} bytes")


def command_value(payload: bytes | None) -> str | bytes:
    """The text of a command, without the quotes of a JSON string. Anything else stays bytes."""
    if payload is None or len(payload) > MAX_COMMAND_BYTES:
        raise too_long(MAX_COMMAND_BYTES)
    try:
        text = payload.decode("utf-8-sig")
    except UnicodeDecodeError:
        return payload[:20]
    if text.strip().startswith('"'):
        try:
            return str(json.loads(text))
        except ValueError:
            pass
    return text


def json_field(payload: bytes, path: str) -> object:
    """The plain value at `a.b.0`. Raises `Refused` or `NoSuchField`."""
    try:
        found = json.loads(payload)
    except (ValueError, RecursionError):
        raise Refused(Reason.WRONG_TYPE, "the payload is not JSON") from None
    keys = path.split(".")
    while keys:
        found, keys = _step_into(found, keys)
    if found is None or isinstance(found, dict | list):
        kind = "null" if found is None else "not a single value"
        raise Refused(Reason.WRONG_TYPE, f"the field {path} is {kind}")
    return found


def _step_into(node: object, keys: list[str]) -> tuple[object, list[str]]:
    if isinstance(node, list) and keys[0].isdecimal() and int(keys[0]) < len(node):
        return node[int(keys[0])], keys[1:]
    if isinstance(node, dict):
        # A key may hold dots itself, as `io.level` does in another gateway's `data`.
        for count in range(len(keys), 0, -1):
            if (key := ".".join(keys[:count])) in node:
                return node[key], keys[count:]
    raise NoSuchField
