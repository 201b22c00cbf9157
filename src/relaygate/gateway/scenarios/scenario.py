"""Reads a scenario file, and checks all of it against its site before anything runs."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Annotated, Any

from relaygate.block_runtime.file_jobs import check_file_name
from relaygate.block_runtime.simulator import Simulator
from relaygate.config.document import Document, Place
from relaygate.config.fields import Duration, Entries, Interval, Items, Section, Text, parsed_by
from relaygate.config.problems import Invalid, Report, shown
from relaygate.config.text import read_bytes
from relaygate.config.validation import validate
from relaygate.gateway.scenarios.expectations import Expectation, parse_expectation
from relaygate.gateway.site import Site, load_site

MAX_SCANS = 100_000_000


def _parse_moment(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(re.sub(r"[ T]+(\d):", r" 0\1:", text.strip(), count=1))
    except ValueError:
        fix = "write it like 2026-03-29 00:30:00"
        raise Invalid(f"{shown(text)} is not a date and time", fix) from None
    if not 1970 <= moment.year <= 2999:
        raise Invalid(f"the year {moment.year} is out of range", "give 1970 to 2999")
    return moment


Moment = Annotated[datetime, parsed_by(_parse_moment)]


class StepSettings(Section):
    set: Entries[Text] | None = None
    run: Duration | None = None
    expect: Entries[Text] | None = None
    jump: Moment | None = None
    power_cut: Duration | None = None


class ScenarioSettings(Section):
    site: Text
    description: Text = ""
    start: Moment = datetime(2024, 1, 1)
    cycle: Interval | None = None
    watch: Items[Text] = []
    files: Items[Text] = []
    unread: Items[Text] = []
    steps: Items[Any]


@dataclass(frozen=True)
class Action:
    """One key of a step."""

    step: int
    kind: str
    place: Place
    millis: int = 0
    """A length, or for `jump` the instant."""
    values: dict[str, str] | None = None
    wanted: dict[str, Expectation] | None = None


@dataclass
class Scenario:
    path: Path
    site: Site
    simulator: Simulator
    actions: list[Action]
    watched: list[str]
    """The points of a trace or a plot."""

    @property
    def length_ms(self) -> int:
        return sum(action.millis for action in self.actions if action.kind in ("run", "power_cut"))


def load_scenario(path: Path) -> Scenario:
    """Raises `ConfigError` with everything that is wrong."""
    document = Document.read(path, Report())
    root, report = document.place, document.report
    keys = set(document.root) if isinstance(document.root, dict) else set()
    if keys & {"points", "blocks"} and not keys & {"site", "steps"}:
        root.error("this is a site, not a scenario", "'relaygate check' validates a site")
        report.raise_errors()
    settings = validate(ScenarioSettings, document.root, root)
    if settings is None:
        report.raise_errors()
    assert settings
    site_file = root.file(settings.site)
    if not site_file.is_file():
        (root / "site").error(
            f"there is no file {site_file}", "give a path from this file's folder"
        )
        report.raise_errors()
    return prepare(settings, root, lambda: load_site(site_file, need_secrets=False))


def prepare(settings: ScenarioSettings, root: Place, build: Callable[[], Site]) -> Scenario:
    site = build()
    unused = [site.program]
    start = _instant(settings.start, site.program.tick.zone, root / "start")
    cycle_ms = settings.cycle or site.cycle_ms
    simulator = Simulator(lambda: unused.pop() if unused else build().program, cycle_ms, start)
    for index, name in enumerate(settings.files):
        file = root.file(name)
        try:
            simulator.folder.replace(check_file_name(file.name), read_bytes(file))
        except Invalid as error:
            (root / "files" / index).reject(error)
    for index, name in enumerate(settings.unread):
        try:
            simulator.inputs.start_unread(name)
        except Invalid as error:
            (root / "unread" / index).reject(error)
    actions = [
        action
        for index, raw in enumerate(settings.steps)
        for action in _actions(index + 1, raw, root / "steps" / index, simulator)
    ]
    if not settings.steps:
        (root / "steps").error("there are no steps", "add set, run and expect steps")
    if sum(action.millis for action in actions if action.kind == "run") > MAX_SCANS * cycle_ms:
        fix = "use 'jump' to move the calendar, or give the scenario a longer 'cycle'"
        (root / "steps").error(f"it would take more than the limit of {MAX_SCANS:,} scans", fix)
    for index, name in enumerate(settings.watch):
        try:
            simulator.view(name)
        except Invalid as error:
            (root / "watch" / index).reject(error)
    root.report.raise_errors()
    watched = settings.watch or _usual_watch(actions, site)
    return Scenario(root.document.path, site, simulator, actions, watched)


def _actions(number: int, raw: Any, place: Place, simulator: Simulator) -> list[Action]:
    """A step with several keys does them in the order in which they are written."""
    step = validate(StepSettings, raw, place)
    if not raw:
        place.error("the step is empty", "give it set, run, expect, jump or power_cut")
    if step is None:
        return []
    actions = []
    for kind in (key for key in raw if key in step.model_fields_set):
        at, given = place / kind, getattr(step, kind)
        if kind in ("set", "expect") and not given:
            at.error(f"'{kind}' names no point", f"write it like {kind}: {{I1: 1}}")
        elif kind == "set":
            _each(given, at, simulator.check)
            actions.append(Action(number, kind, at, values=given))
        elif kind == "expect":
            wanted = _each(given, at, lambda n, text: parse_expectation(text, simulator.view(n)))
            actions.append(Action(number, kind, at, wanted=wanted))
        else:
            zone = simulator.program.tick.zone
            actions.append(
                Action(number, kind, at, _instant(given, zone, at) if kind == "jump" else given)
            )
    return actions


def _each(entries: dict[str, str], place: Place, read: Callable[[str, str], Any]) -> dict[str, Any]:
    results = {}
    for name, text in entries.items():
        try:
            results[name] = read(name, text)
        except Invalid as error:
            (place / name).reject(error, at_key=True)
    return results


def _instant(moment: datetime, zone: tzinfo, place: Place) -> int:
    """A time that the clocks repeat is its first coming, unless it has an offset."""
    if moment.tzinfo is None:
        aware = moment.replace(tzinfo=zone)
        if datetime.fromtimestamp(aware.timestamp(), zone).replace(tzinfo=None) != moment:
            place.error(f"the clocks in {zone} skip {moment}", "give a time before or after that")
        moment = aware
    return round(moment.timestamp() * 1000)


def _usual_watch(actions: list[Action], site: Site) -> list[str]:
    """What the scenario names, then the site's declared points and blocks, each point once."""
    namespace = site.program.namespace
    names = [name for action in actions for name in action.values or ()]
    names += [name for action in actions for name in action.wanted or ()]
    names += [*namespace.published, *(s.name for s in site.program.blocks if "." not in s.name)]
    first_names: dict[object, str] = {}
    for name in names:
        first_names.setdefault(namespace.find(name) or name, name)
    return list(first_names.values())
