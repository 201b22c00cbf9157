"""The `panel:` section: display forms, whose rows show points and let them be edited."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import BeforeValidator

from relaygate.adapters.contract import Adapter, Host, Service
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.points import Point, Value
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.writes import Refused, check_access, convert
from relaygate.config.document import Place
from relaygate.config.fields import (
    Between,
    Entries,
    Integer,
    Items,
    NamedEntries,
    Real,
    Section,
    Switch,
    Text,
)
from relaygate.config.problems import Invalid, shown

MAX_ROWS = 1000
"""In all forms together, because a console asks for all of them several times a second."""


class RowSettings(Section):
    label: Text | None = None
    """The text before the value. The point's description or name unless given."""
    point: Text | None = None
    """Without it, the row is only its label."""
    unit: Text | None = None
    """The text after the value. The point's unit unless given."""
    decimals: Annotated[Integer, Between(0, 6)] | None = None
    """The digits after the point. As many as it takes unless given."""
    texts: Entries[Text] = {}
    """What to show for each value: {0: Off, 1: Auto}. With `edit`, the list to choose from."""
    edit: Switch = False
    """The value may be changed here. The point has to be writable."""
    min: Real | None = None
    """The lowest value that may be entered here."""
    max: Real | None = None
    """The highest value that may be entered here."""


def _plain_text_is_a_label(raw: Any) -> Any:
    return {"label": raw} if isinstance(raw, str) else raw


class FormSettings(Section):
    title: Text | None = None
    """The form's name unless given."""
    rows: Items[
        Annotated[
            RowSettings,
            BeforeValidator(_plain_text_is_a_label, json_schema_input_type=RowSettings | str),
        ]
    ]
    show_when: Text | None = None
    """A digital point. When it comes on, displays turn to this form."""


class PanelSettings(Section):
    forms: NamedEntries[FormSettings] = {}
    """Display forms, by name."""


@dataclass
class Row:
    settings: RowSettings
    point: Point | None
    texts: dict[Value, str] = field(default_factory=dict)


@dataclass
class Form:
    name: str
    title: str
    rows: list[Row]
    show_when: Point | None


@dataclass(frozen=True)
class Call:
    """The program has asked for a form."""

    form: str
    time: int


class FormCalls(Service):
    """Notes each rising edge, which a console that asks now and then would miss."""

    name = "panel"

    def __init__(self) -> None:
        self.latest: Call | None = None
        self._on: set[str] = set()
        """By name, so that a trigger that is on through a reload has no new edge."""
        self._watch = ExitStack()

    def follow(self, host: Host, forms: list[Form]) -> None:
        """It takes effect with `run` or `resume`."""
        self._host = host
        self._forms = {form.show_when: form.name for form in forms if form.show_when}

    def resume(self) -> None:
        self._watch.close()
        self._on.intersection_update(self._forms.values())
        self._changed(list(self._forms))
        self._watch.enter_context(self._host.watch(self._forms, self._changed))

    async def run(self) -> None:
        self.resume()
        with self._watch:
            await asyncio.Event().wait()

    def _changed(self, points: list[Point]) -> None:
        program = self._host.program
        for point in points:
            form = self._forms[point]
            if not program.image.value(point):
                self._on.discard(form)
            elif form not in self._on:
                self._on.add(form)
                self.latest = Call(form, program.tick.now)


class PanelAdapter(Adapter):
    settings_model = PanelSettings
    settings: PanelSettings
    calls: FormCalls | None = None

    def connect(self, linker: Linker) -> None:
        self.forms: list[Form] = []
        for name, form in self.settings.forms.items():
            place = self.place / "forms" / name
            rows = [_row(row, linker, place / "rows" / n) for n, row in enumerate(form.rows)]
            when = form.show_when
            trigger = linker.source(when, place / "show_when", "bool") if when else None
            self.forms.append(Form(name, form.title or name, rows, trigger))
        if sum(len(form.rows) for form in self.forms) > MAX_ROWS:
            message = f"the forms have more than the limit of {MAX_ROWS:,} rows"
            (self.place / "forms").error(message, "leave the rest to the console's list of points")

    def check(self, program: Program) -> None:
        for form in self.forms:
            for number, row in enumerate(form.rows):
                if row.point:
                    place = self.place / "forms" / form.name / "rows" / number
                    _check_row(row, row.point, program, place)

    def describe(self, program: Program) -> Iterator[str]:
        for form in self.forms:
            editable = sum(row.settings.edit for row in form.rows)
            yield f"panel form {form.name}: {editable} of its {len(form.rows)} rows can be edited"

    def services(self, host: Host) -> Iterator[Service]:
        self.calls = host.lasting("panel", FormCalls)
        self.calls.follow(host, self.forms)
        yield self.calls


def _row(settings: RowSettings, linker: Linker, place: Place) -> Row:
    if settings.point is not None:
        return Row(settings, linker.require(settings.point, place / "point"))
    for key in sorted(settings.model_fields_set - {"label", "point"})[:1]:
        (place / key).error(f"'{key}' needs a point", "add 'point: NAME'", at_key=True)
    return Row(settings, None)


def _check_row(row: Row, point: Point, program: Program, place: Place) -> None:
    settings = row.settings
    if settings.edit:
        try:
            check_access(program.namespace, point)
        except Refused as refusal:
            (place / "edit").error(refusal.message, _how_to_make_writable(point, program))
    is_number = point.type in ("int", "float") and not settings.texts
    for key in ("decimals", "min", "max"):
        if getattr(settings, key) is None:
            continue
        if not is_number:
            what = "a list" if settings.texts else f"of type {point.type}"
            message = f"'{key}' is for numbers, and {point.name} is {what}"
            (place / key).error(message, "remove it", at_key=True)
        elif key != "decimals":
            _check_limit(settings, key, point, place / key)
    if settings.texts and point.type == "float":
        message = f"{point.name} is a float, which seldom equals an entry exactly"
        (place / "texts").error(message, "use a point of type int or bool", at_key=True)
        return
    for written, text in settings.texts.items():
        try:
            value = convert(point, written)
            if value in row.texts:
                raise Invalid(f"{shown(written)} has a text already", "remove one of the two")
            row.texts[value] = text
        except Invalid as error:
            (place / "texts" / written).reject(error, at_key=True)


def _check_limit(settings: RowSettings, key: str, point: Point, place: Place) -> None:
    if not settings.edit:
        place.error(f"'{key}' limits what is entered", "add 'edit: true', or remove it")
    elif key == "min" and settings.max is not None and (settings.min or 0) > settings.max:
        place.error(f"the range {settings.min} to {settings.max} is empty", "make min the smaller")
    else:
        try:
            convert(point, getattr(settings, key))
        except Invalid as error:
            place.reject(error)


def _how_to_make_writable(point: Point, program: Program) -> str:
    if program.namespace.driver(point):
        return "remove 'edit', or edit what it is made from"
    if point.parameter:
        return f"add 'writable: [{point.name.rpartition('.')[2]}]' to its block"
    return "add 'writable: true' to the point"


ADAPTER = PanelAdapter
