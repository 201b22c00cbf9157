"""The blocks of the relay's front panel."""

from typing import Annotated, Literal

from relaygate.block_runtime.block import Block, Edge, Output, Settable, Setting, Transient, When
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import Links
from relaygate.block_runtime.templates import CLOCK_FIELDS, Field, Template
from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.writes import MAX_TEXT_LENGTH
from relaygate.config.fields import Between, Integer, Switch, Text, one_of

FAMILY = "Relays"

REFRESH_MS = 200


@block("softkey")
class Softkey(Block):
    """A push button or a switch that is worked from outside, through `writable: [status]`.

    Pins:
        status: The position of the key.
        mode: `momentary` is on for one scan when `en` and `status` are first both on. `switch` is
            on while they are.
    """

    mode: Setting[Annotated[Literal["momentary", "switch"], one_of("momentary", "switch")]] = (
        "momentary"
    )
    active: bool = False
    decided_by = (When(en=False), When(status=False))

    def step(self, status: bool = False, en: bool = True) -> bool:
        was_active, self.active = self.active, en and status
        return self.active and (self.mode == "switch" or not was_active)


@block("message_text", aliases={"p": "priority"})
class MessageText(Block):
    """A message with live values. The main output is on while it is shown.

    Pins:
        en: Shows the message. Without it, the message is a page of the front panel.
        text: Text with fields such as `{level}`, `{flow:.1f}`, `{time}` and `{date}`. `{en_time}`
            and `{en_date}` tell when `en` came on. A bad value gets a question mark.
        message: The text, refreshed five times a second, or empty while it isn't shown.
        priority: Of several messages, a display shows the highest first.
        ack: After `en` goes off, the message stays until `ok`.
        ok: Acknowledges the message, if `en` is off.
        confirm: With `ack`, writing true to it does what `ok` does. The front panel uses it.
    """

    text: Setting[Text]
    priority: Setting[Annotated[Integer, Between(0, 127)]] = 1
    ack: Setting[Switch] = False
    message: Output[str] = ""
    confirm: Settable[bool] = False
    shown: bool = False
    since: tuple[str, str] = ("", "")
    enabled: bool = False
    refreshed: Transient[int] = -1
    compiled: Transient[Template | None] = None
    decided_by = (When(en=True), When(en=False, shown=False))

    def link(self, links: Links) -> None:
        self.compiled = Template(self.text, links, "text", own=("en_time", "en_date"))
        confirm = links.step.outputs[-1]
        confirm.writable = confirm.momentary = self.ack

    def step(self, tick: Tick, en: bool = True, ok: Edge = False) -> bool:
        assert self.compiled
        ok, self.confirm = ok or self.confirm, False
        is_new = en and not self.enabled
        if is_new:
            time, date = (tick.local.strftime(CLOCK_FIELDS[key]) for key in ("time", "date"))
            self.since = time, date
        self.enabled, self.shown = en, en or (self.shown and self.ack and not ok)
        if not self.shown:
            self.message = ""
        elif is_new or tick.now // REFRESH_MS != self.refreshed:
            self.refreshed = tick.now // REFRESH_MS
            self.message = self.compiled.render(tick, self.show)[:MAX_TEXT_LENGTH]
        return self.shown

    def show(self, field: Field, tick: Tick) -> str:
        assert self.compiled
        if field.point is None and field.name.startswith("en_"):
            return self.since[field.name == "en_date"]
        return self.compiled.show(field, tick)
