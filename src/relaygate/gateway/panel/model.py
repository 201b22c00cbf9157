"""The relay's front panel as a model: plain data out, and presses and edits in as writes.

Make one `Panel(gateway)` and keep it: it follows reloads. Call it on the scan's loop. Which message
or form is in front is up to each display. An action answers None, or a `Refused`.
"""

import asyncio
import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Literal

from relaygate.adapters.contract import Origin, Outcome
from relaygate.block_runtime import templates
from relaygate.block_runtime.blocks.panel import MessageText, Softkey
from relaygate.block_runtime.points import Point, PointType, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.steps import Step
from relaygate.block_runtime.writes import Reason, Refused, check_access, convert
from relaygate.config.problems import shown
from relaygate.gateway.panel.forms import Call, Form, PanelAdapter, Row, RowSettings
from relaygate.gateway.panel.keys import Keys, KeyView
from relaygate.gateway.runtime import Gateway

_IN_A_MESSAGE = RowSettings.model_construct(edit=True)
"""As on the relay, any value in a message can be edited if it can be written."""


@dataclass(frozen=True)
class Choice:
    value: Value
    text: str


@dataclass(frozen=True)
class Field:
    """A point's value on the display."""

    id: str
    """For `Panel.edit`."""
    point: str
    type: PointType
    value: Value | None
    """None if it has never been read."""
    is_good: bool
    unit: str
    is_editable: bool
    minimum: float | None = None
    maximum: float | None = None
    choices: list[Choice] = field(default_factory=list)
    """If there are any, only these may be entered."""


@dataclass(frozen=True)
class Part:
    text: str
    """Ready to show. A bad value ends in a question mark. In a message it may have line breaks."""
    field: Field | None = None


@dataclass(frozen=True)
class MessageView:
    name: str
    priority: int
    parts: list[Part]
    """Their texts, joined, are the message."""
    is_page: bool
    """Nothing switches it: it is a page of parameters, and no alarm."""
    needs_ack: bool
    can_ack: bool
    """Its cause is gone, and it waits for `Panel.acknowledge`."""


@dataclass(frozen=True)
class RowView:
    label: str
    text: str
    """The value without its unit, or empty in a row that is only a label."""
    field: Field | None


@dataclass(frozen=True)
class FormView:
    name: str
    title: str
    rows: list[RowView]


@dataclass(frozen=True)
class SoftkeyView:
    name: str
    label: str
    mode: Literal["momentary", "switch"]
    status: bool
    """The position of the key."""
    output: bool
    is_operable: bool
    """The block has `writable: [status]`."""


@dataclass(frozen=True)
class PanelView:
    name: str
    time: str
    """The site's clock in ISO 8601. With the name, it is what a display shows at rest."""
    messages: list[MessageView]
    """Those that are shown. The first belongs in front: alarms by priority, and then pages."""
    forms: list[FormView]
    call: Call | None
    """The last form that `show_when` asked for. Turn to it when this changes."""
    softkeys: list[SoftkeyView]
    keys: list[KeyView]


class Panel:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._keys = Keys(gateway)
        self._indexed: tuple[Program, list[Step]] | None = None

    def viewing(self) -> Generator[None, None, PanelView]:
        """It yields wherever it may be paused: a large panel takes longer than a cycle."""
        site, section = self._gateway.site, self._section
        program, messages, softkeys, forms = site.program, [], [], []
        for step in (yield from self._finding_blocks(program)):
            if isinstance(step.block, Softkey):
                softkeys.append(_softkey(step, step.block, program))
            elif isinstance(step.block, MessageText) and step.block.shown:
                messages.append(_message(step, step.block, program))
            yield
        for form in section.forms if section else ():
            rows = []
            for number in range(len(form.rows)):
                rows.append(_row(form, number, program))
                yield
            forms.append(FormView(form.name, form.title, rows))
        return PanelView(
            site.name,
            program.tick.local.isoformat(),
            sorted(messages, key=lambda view: (view.is_page, -view.priority, view.name)),
            forms,
            section.calls.latest if section and section.calls else None,
            softkeys,
            self._keys.views(),
        )

    async def press(self, origin: Origin, key: str) -> Outcome:
        """The key goes up by itself after a second. To hold it, press again every 300 ms."""
        return await self._keys.press(origin, key)

    async def release(self, origin: Origin, key: str) -> Outcome:
        """However soon it follows the press, one scan sees the key down."""
        return await self._keys.release(origin, key)

    async def acknowledge(self, origin: Origin, message: str) -> Outcome:
        view = self._shown_message(message)
        if view is None:
            return Refused(Reason.UNKNOWN_POINT, f"no message {shown(message)} is shown")
        if not view.can_ack:
            why = "its cause is still there" if view.needs_ack else "it has no 'ack: true'"
            return Refused(Reason.READ_ONLY, f"{message} cannot be acknowledged: {why}")
        return await self._gateway.write(origin, [(f"{message}.confirm", True)])

    async def softkey(self, origin: Origin, name: str, on: bool = True) -> Outcome:
        """Put a switch on or off, or push a momentary key, which comes back by itself."""
        step = self._step(name)
        if not (step and isinstance(step.block, Softkey)):
            return Refused(Reason.UNKNOWN_POINT, f"there is no softkey {shown(name)}")
        view = _softkey(step, step.block, self._gateway.program)
        if not view.is_operable:
            fix = "give the block 'writable: [status]'"
            return Refused(Reason.READ_ONLY, f"{name} cannot be worked from outside", fix)
        positions = [on]
        if view.mode == "momentary" and on and origin.may_write:
            positions = [False, True, False] if view.status else [True, False]
        # All are queued at once, so a caller that goes away leaves nothing half done.
        writes = [self._gateway.write(origin, [(f"{name}.status", one)]) for one in positions]
        return next(filter(None, await asyncio.gather(*writes)), None)

    async def edit(self, origin: Origin, field_id: str, raw: object) -> Outcome:
        """`raw` is a value, or text as a person types it. For a list it is a choice's `value`."""
        gateway = self._gateway
        found = next((one for one in self._fields_at(field_id) if one and one.id == field_id), None)
        if found is None:
            return Refused(Reason.UNKNOWN_POINT, f"the field {shown(field_id)} is not on display")
        point = gateway.program.namespace.require(found.point)
        try:
            if origin.may_write:
                _check_entry(found, convert(point, raw))
        except Refused as refusal:
            gateway.audit.record(gateway.program.tick.now, origin, point.name, raw, refusal, False)
            return refusal
        return await gateway.write(origin, [(point, raw)])

    @property
    def _section(self) -> PanelAdapter | None:
        return next((a for a in self._gateway.site.adapters if isinstance(a, PanelAdapter)), None)

    def _finding_blocks(self, program: Program) -> Generator[None, None, list[Step]]:
        if self._indexed and self._indexed[0] is program:
            return self._indexed[1]
        steps = []
        for step in program.steps:
            if step.type.cls in (MessageText, Softkey):
                steps.append(step)
            yield
        self._indexed = program, steps
        return steps

    def _step(self, name: str) -> Step | None:
        for _ in self._finding_blocks(self._gateway.program):
            pass
        assert self._indexed
        return next((step for step in self._indexed[1] if step.name == name), None)

    def _shown_message(self, name: str) -> MessageView | None:
        step = self._step(name)
        if step and isinstance(step.block, MessageText) and step.block.shown:
            return _message(step, step.block, self._gateway.program)
        return None

    def _fields_at(self, field_id: str) -> Iterator[Field | None]:
        """Those of the message or the row that the id names."""
        section = self._section
        match field_id.split("/"):
            case ["message", name, _] if message := self._shown_message(name):
                yield from (part.field for part in message.parts)
            case ["form", name, number, _] if section and re.fullmatch("[0-9]{1,4}", number):
                for form in section.forms:
                    if form.name == name and int(number) < len(form.rows):
                        yield _row(form, int(number), self._gateway.program).field


def _softkey(step: Step, block: Softkey, program: Program) -> SoftkeyView:
    image = program.image
    (pin,), output = step.arguments["status"], step.outputs[0]
    status = image.value(pin.point) != pin.negated if pin.point else pin.constant
    is_operable = bool(pin.point and pin.point.writable and pin.point.name == f"{step.name}.status")
    label = output.description or step.name
    return SoftkeyView(
        step.name, label, block.mode, bool(status), bool(image.value(output)), is_operable
    )


def _message(step: Step, block: MessageText, program: Program) -> MessageView:
    assert block.compiled
    parts = []
    for part in filter(None, block.compiled.parts):
        if isinstance(part, str):
            parts.append(Part(part))
        else:
            row = Row(_IN_A_MESSAGE, part.point) if part.point else None
            own = _field(f"message/{step.name}", row, program) if row else None
            parts.append(Part(block.show(part, program.tick), own))
    is_page = step.arguments["en"][0].is_fixed
    can_ack = block.ack and not block.enabled
    return MessageView(step.name, block.priority, parts, is_page, block.ack, can_ack)


def _row(form: Form, number: int, program: Program) -> RowView:
    row = form.rows[number]
    point, label = row.point, row.settings.label
    if point is None:
        return RowView(label or "", "", None)
    if label is None:
        label = point.description or (row.settings.point or "").strip()
    own = _field(f"form/{form.name}/{number}", row, program)
    return RowView(label, _text(row, point, program), own)


def _text(row: Row, point: Point, program: Program) -> str:
    image, decimals = program.image, row.settings.decimals
    if image.is_unread(point):
        return "?"
    value = image.value(point)
    text = row.texts.get(value)
    if text is None:
        text = templates.formatted(value, "" if decimals is None else f".{decimals}f")
    return text if image.is_good(point) else f"{text}?"


def _field(place: str, row: Row, program: Program) -> Field:
    point, settings, image = row.point, row.settings, program.image
    assert point
    return Field(
        # With the point's name, an entry made before a reload cannot land in another point.
        f"{place}/{point.name}",
        point.name,
        point.type,
        None if image.is_unread(point) else image.value(point),
        image.is_good(point),
        point.unit if settings.unit is None else settings.unit,
        settings.edit and _is_writable(point, program),
        point.minimum if settings.min is None else settings.min,
        point.maximum if settings.max is None else settings.max,
        [Choice(value, text) for value, text in row.texts.items()],
    )


def _is_writable(point: Point, program: Program) -> bool:
    try:
        check_access(program.namespace, point)
    except Refused:
        return False
    return True


def _check_entry(entry: Field, value: Value) -> None:
    if not entry.is_editable:
        raise Refused(Reason.READ_ONLY, f"{entry.point} is only shown here")
    if entry.choices and all(value != choice.value for choice in entry.choices):
        listed = ", ".join(f"{choice.value} ({choice.text})" for choice in entry.choices)
        raise Refused(Reason.OUT_OF_RANGE, f"{shown(value)} is not in the list", f"give {listed}")
    if isinstance(value, str):
        return
    if entry.minimum is not None and value < entry.minimum:
        raise Refused(Reason.OUT_OF_RANGE, f"{value} is below the minimum of {entry.minimum}")
    if entry.maximum is not None and value > entry.maximum:
        raise Refused(Reason.OUT_OF_RANGE, f"{value} is above the maximum of {entry.maximum}")
