"""Text with live values: `Level {level} cm, flow {io.flow:.1f}, at {time}`."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.points import Image, Point, Value
from relaygate.block_runtime.tick import Tick
from relaygate.config.problems import shown

MAX_TEMPLATE_LENGTH = 4096
CLOCK_FIELDS = {"time": "%H:%M:%S", "date": "%Y-%m-%d"}

# Any other brace is plain text, so JSON needs no escaping.
_FIELD = re.compile(r"\{([^\W\d][\w.-]*)(?::([^{}\s]*))?\}")
_FORMAT = re.compile(r"(?:[<>^]?\+?0?\d{0,2})(?:\.\df|[dxX])?", re.ASCII)


@dataclass(frozen=True)
class Field:
    name: str
    point: Point | None
    """None for the clock's `time` and `date`."""
    format: str


def _field(name: str, spec: str, links: Links, key: str, own: Collection[str]) -> Field | str:
    scope = links.scope_of(key)
    if (name in CLOCK_FIELDS or name in own) and not scope.defines(name):
        return Field(name, None, spec)
    if (parameter := scope.parameter(name)) and not links.is_point(key, name):
        return str(parameter.raw)  # A macro's parameter that is plain text, such as a label.
    return Field(name, links.point(key, name), spec)


class Template:
    """Make it in a block's `link`. It reads the image as it stands when it is rendered."""

    def __init__(self, text: str, links: Links, key: str, own: Collection[str] = ()) -> None:
        """`own` are further fields that are no points, for a `show` that knows them."""
        if len(text) > MAX_TEMPLATE_LENGTH:
            message = f"the text is longer than the limit of {MAX_TEMPLATE_LENGTH} characters"
            raise BadSetting(key, message, "shorten it")
        self.image: Image = links.namespace.image
        self.parts: list[str | Field] = []
        position = 0
        for match in _FIELD.finditer(text):
            name, spec = match[1], match[2] or ""
            if not _FORMAT.fullmatch(spec):
                fix = "write it like {level:.1f}, {count:5} or {status:04X}"
                raise BadSetting(key, f"{shown(spec)} is not a format", fix)
            self.parts += [text[position : match.start()], _field(name, spec, links, key, own)]
            position = match.end()
        self.parts.append(text[position:])

    def render(self, tick: Tick, show: Callable[[Field, Tick], str] | None = None) -> str:
        """`show` replaces `self.show`, for text that is not for people."""
        show = show or self.show
        return "".join(part if isinstance(part, str) else show(part, tick) for part in self.parts)

    def show(self, field: Field, tick: Tick) -> str:
        """A bad value is followed by a question mark, and an unread one is only that."""
        if field.point is None:
            return tick.local.strftime(CLOCK_FIELDS[field.name])
        if self.image.is_unread(field.point):
            return "?"
        return self.formatted(field) + ("" if self.image.is_good(field.point) else "?")

    def formatted(self, field: Field) -> str:
        """The value of a field's point. Digital values are 0 and 1."""
        assert field.point
        return formatted(self.image.value(field.point), field.format)


def formatted(value: Value, spec: str) -> str:
    if isinstance(value, str):
        return value
    if spec[-1:] in ("d", "x", "X") or isinstance(value, bool):
        value = round(value)
    elif isinstance(value, float) and not spec.endswith("f"):
        return format(value, spec + ".10g")
    return format(value, spec)
