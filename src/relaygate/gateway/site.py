"""Loads a site file into a compiled program and its adapters. It starts nothing."""

import os
import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator

from relaygate.adapters import registry
from relaygate.adapters.contract import Adapter
from relaygate.adapters.listeners import check_listeners
from relaygate.block_runtime.linker import Linker
from relaygate.block_runtime.models import DEFAULT_MODEL, MODELS
from relaygate.block_runtime.program import Program
from relaygate.config.document import Document, Place
from relaygate.config.fields import Entries, Integer, Interval, Section, Text, Zone, one_of
from relaygate.config.problems import ConfigError, Invalid, Problem, Report, shown
from relaygate.config.validation import keys_of, unknown_key, validate
from relaygate.gateway.health.points import add_health_points

FORMAT = 1
MAX_CYCLE_MS = 60_000
SECTIONS = {
    **registry.SECTIONS,
    "panel": "relaygate.gateway.panel.forms",
    "history": "relaygate.gateway.history.adapter",
    "web": "relaygate.gateway.web.adapter",
}
"""The protocols' sections, and then those that the gateway serves itself."""

ModelName: Any = Literal[tuple(MODELS)]


def _check_format(number: int) -> int:
    if number != FORMAT:
        raise Invalid(f"this release reads format {FORMAT}, not {number}", "upgrade relaygate")
    return number


def _check_site_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,99}", name):
        fix = "use up to 100 letters, digits, _ . and -, because it stands in topics"
        raise Invalid(f"{shown(name)} cannot be a site's name", fix)
    return name


def _check_cycle(millis: int) -> int:
    if millis > MAX_CYCLE_MS:
        raise Invalid("the cycle is too long", "give 1ms to 1min")
    return millis


class SiteSettings(Section):
    format: Annotated[Integer, AfterValidator(_check_format)] = FORMAT
    """The version of this file's format."""
    name: Annotated[Text, AfterValidator(_check_site_name)] | None = None
    """It stands in topics and messages. The file's name unless given."""
    timezone: Zone = ZoneInfo("UTC")
    """The time zone of calendars, such as Europe/London."""
    cycle: Annotated[Interval, AfterValidator(_check_cycle)] = 10
    """The time from one scan to the next."""
    model: Annotated[ModelName, one_of(*MODELS)] = DEFAULT_MODEL.name
    """The CPU whose registers the site has."""
    points: Entries[Any] = {}
    blocks: Entries[Any] = {}
    macros: Entries[Any] = {}
    contacts: Entries[Any] = {}


@dataclass
class Site:
    path: Path
    name: str
    cycle_ms: int
    program: Program
    adapters: list[Adapter]
    warnings: list[Problem]

    def read_ahead(self, data_dir: Path) -> None:
        for adapter in self.adapters:
            adapter.read_ahead(data_dir)


def adapter_class(section: str) -> type[Adapter]:
    adapter: type[Adapter] = import_module(SECTIONS[section]).ADAPTER
    return adapter


def load_site(path: Path, need_secrets: bool = True) -> Site:
    """Raises `ConfigError` with everything that is wrong."""
    return build_site(Document.read(path, Report(), need_secrets))


def load_changed_site(path: Path) -> Site:
    """Whatever goes wrong is a `ConfigError`. An empty file may be one that is being saved."""
    try:
        document = Document.read(path, Report())
        if not document.root:
            raise document.report.stop(Problem(str(path), 1, 1, "the file is empty"))
        return build_site(document)
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError([Problem(str(path), 1, 1, f"cannot be loaded: {error!r}")]) from error


def build_site(document: Document) -> Site:
    root, report = document.place, document.report
    sections = _known_sections(document)
    own = {key: sections[key] for key in keys_of(SiteSettings) if key in sections}
    settings = validate(SiteSettings, own, root) or SiteSettings()
    name = settings.name or re.sub(r"[^\w.-]", "-", document.path.stem)
    linker = Linker(MODELS[settings.model], registry.full_catalog(), report)
    add_health_points(linker)

    present = [section for section in SECTIONS if section in sections]
    adapters = [_adapter(key, sections[key], root / key, name, linker) for key in present]
    linker.declare(settings.points, settings.blocks, settings.macros, root)
    for step in list(linker.steps):
        # A block of an adapter brings that adapter in, even without its section.
        section = registry.section_of_block(step.type.name)
        if section and section not in present:
            present.append(section)
            adapters.append(_adapter(section, "", root / section, name, linker))
    has_message_block = any(step.type.name in registry.MESSAGE_BLOCKS for step in linker.steps)
    if has_message_block or settings.contacts or {"sms", "email"} & set(present):
        from relaygate.gateway.alarms.adapter import AlarmsAdapter

        by_section = dict(zip(present, adapters, strict=True))
        adapters.append(AlarmsAdapter(settings.contacts, root, name, by_section))
    for adapter in filter(None, adapters):
        adapter.extend(linker)
    linker.link_blocks()
    for adapter in filter(None, adapters):
        linker.summon_named_points()
        adapter.connect(linker)
    _check_serial_ports(list(filter(None, adapters)))
    check_listeners(one for adapter in filter(None, adapters) for one in adapter.listeners())
    program = linker.finish(settings.timezone)
    sound = list(filter(None, adapters))
    for adapter in sound:
        adapter.check(program)
    report.raise_errors()
    document.release()
    return Site(document.path, name, settings.cycle, program, sound, report.problems)


def _check_serial_ports(adapters: list[Adapter]) -> None:
    owners: dict[str, Place] = {}
    for adapter in adapters:
        for path, place in adapter.serial_ports():
            # One with a NUL in it cannot be resolved, and is reported when it is opened.
            real = str(path) if "\0" in str(path) else os.path.realpath(path)
            if (first := owners.setdefault(real, place)) is not place:
                message = f"this serial port is also {'.'.join(map(str, first.keys))}"
                place.error(message, "give each of the two a port of its own")


def _known_sections(document: Document) -> dict[str, Any]:
    if not isinstance(document.root, dict):
        if not document.root:
            document.place.warn("the file is empty", "'relaygate init' writes a site to start from")
        else:
            message = f"expected sections such as points: and blocks:, found {shown(document.root)}"
            document.place.error(message, "'relaygate init' writes a site to start from")
        return {}
    known = [*keys_of(SiteSettings), *SECTIONS]
    for key in document.root:
        # Keys that start with x- are a home for anchors, as in compose files.
        if key not in known and not key.startswith("x-"):
            unknown_key(document.place / key, known)
    return document.root


def _adapter(section: str, raw: Any, place: Place, site: str, linker: Linker) -> Adapter | None:
    kind = adapter_class(section)
    settings = validate(kind.settings_model, raw, place)
    if settings is None:
        return None
    adapter = kind(settings, place, site)
    adapter.declare(linker)
    if kind.online_parts and not adapter.online:
        adapter.online = linker.add_built_in(f"{section}.online", "bool", None)
    return adapter
