"""The blocks that send messages and that are switched by them."""

from dataclasses import dataclass
from typing import Annotated, Literal, Protocol, Self

from relaygate.block_runtime.block import (
    Block,
    Linked,
    Millis,
    Output,
    Running,
    Settable,
    Setting,
    Transient,
    When,
)
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.points import Point
from relaygate.block_runtime.program import Program
from relaygate.block_runtime.templates import Template
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import (
    Between,
    Duration,
    Integer,
    Interval,
    Items,
    Section,
    Switch,
    Text,
    one_of,
)

FAMILY = "Cellular"

NO_COMMAND = -1
Via = Annotated[Literal["sms", "call", "email"], one_of("sms", "call", "email")]


def gist(text: str) -> str:
    """A phrase without what phones change or add: capitals, spaces, quotes, a full stop."""
    plain = text.casefold().translate(dict.fromkeys(map(ord, "\"'\u2018\u2019\u201c\u201d\u201e")))
    return "".join(plain.split()).rstrip(".!\u3002")


class Confirm(Section):
    keyword: Text | None = None
    """The reply that acknowledges. Without it, any reply does that is not a command."""
    within: Interval = 600_000
    """How long each contact has to answer."""
    loops: Annotated[Integer, Between(1, 100)] = 1
    """How often the list of contacts is gone through."""
    by_call: Switch = True
    """Picking up a call acknowledges. So does a voicemail box that picks up."""


@dataclass(frozen=True)
class AlarmView:
    name: str
    state: str
    """idle, sending, sent, failed, escalating, unanswered or acknowledged."""
    active: bool
    """The fault is on, or has not been off for long enough."""
    text: str
    since: int | None
    """When it was last raised, in ms since 1970 UTC on the site's clock."""
    told: tuple[str, ...]
    acknowledged_by: str
    acknowledged_at: int | None

    @property
    def is_open(self) -> bool:
        """Whether there is something to acknowledge."""
        return self.state not in ("idle", "acknowledged")


class AlarmLine(Protocol):
    """The running alarm behind a block."""

    def fault(self, is_on: bool) -> None:
        """Called during a scan, when the fault is first known and when it changes."""

    async def restored(self) -> None:
        """Returns once `view` knows what happened before this start."""

    def view(self) -> AlarmView: ...


class Sender(Block):
    """What the blocks that raise an alarm share.

    Pins:
        trg: The fault. The alarm is raised when it comes on.
        on_delay: How long `trg` must stay on first.
        text: The message. `{level}` stands for a point's value when the alarm is raised.
        clear_text: A message for those who were told, once the fault has cleared.
        to: The contacts, in the order in which they are tried.
        via: Any of `sms`, `call` and `email`. Without it `sms`, or `email` if there is no modem.
        confirm: Go from one contact to the next until one answers: `keyword`, `within`, `loops`
            and `by_call`. Without it, all are told at once.
        settle: How long `trg` must stay off for the fault to have cleared. It doubles, up to an
            hour, for a fault that keeps coming back.
        active: On while `trg` is on and `on_delay` has passed.
    """

    to: Setting[Items[Text]]
    text: Setting[Text] = ""
    clear_text: Setting[Text] = ""
    via: Setting[Items[Via]] = []
    confirm: Setting[Confirm | None] = None
    settle: Setting[Duration] = 60_000

    active: Output[bool] = False
    done: bool = False
    """Set by the running alarm."""
    was_reset: bool = False
    waited: Transient[int | None] = None
    reported: Running[bool | None] = None
    templates: Transient[tuple[Template, ...]] = ()
    line: Transient[AlarmLine | None] = None

    def take_over(self, old: Self) -> None:
        super().take_over(old)
        self.waited = old.waited

    def link_alarm(self, links: Links) -> None:
        if not self.to:
            raise BadSetting("to", "there is nobody to tell", "name a contact")
        if self.confirm and self.confirm.keyword is not None and not gist(self.confirm.keyword):
            raise BadSetting("confirm", "the keyword is empty", "give a word such as OK")
        self.templates = (
            Template(self.text, links, "text"),
            Template(self.clear_text, links, "clear_text"),
        )

    def watch_fault(self, tick: Tick, trg: bool, on_delay: int, r: bool) -> bool:
        if not trg:
            self.active, self.waited = False, None
        elif not self.active:
            self.waited = 0 if self.waited is None else self.waited + tick.dt
            self.active = self.waited >= on_delay
        # During the delay nothing is known yet: after a restart, the fault may be the old one.
        if self.active == trg != self.reported and self.line:
            self.reported = trg
            self.line.fault(trg)
        if r and self.done:
            self.done, self.was_reset = False, True
        return self.done


class Receiver(Block):
    """What the blocks that a phone switches share.

    Pins:
        on: The text that switches it on. With no `on`, `off` or `ring`, it is `1#1`.
        off: The text that switches it off. With no `on`, `off` or `ring`, it is `1#0`.
        off_delay: Switches off this long after the `on` text or the start of a call. 0 is never.
        ring: Also be on while a contact calls.
        answer: Pick that call up, and hang up after 10 s.
        received: Which text came last. A scenario sets this in place of a text.
    """

    on: Setting[Text | None] = None
    off: Setting[Text | None] = None
    ring: Setting[Switch] = False
    answer: Setting[Switch] = False

    received: Settable[bool] = False
    on_for: int | None = None
    rung_for: Transient[int | None] = None
    command_point: Transient[Point | None] = None
    ring_point: Transient[Point | None] = None

    @property
    def allowed(self) -> list[str]:
        """The contacts that may switch it. If there are none, all with `control` may."""
        raise NotImplementedError

    def take_over(self, old: Self) -> None:
        super().take_over(old)
        self.rung_for = old.rung_for

    def link_phone(self, links: Links) -> None:
        if self.on is None and self.off is None and not self.ring:
            self.on, self.off = "1#1", "1#0"
        for key, text in (("on", self.on), ("off", self.off)):
            if text is not None and not gist(text):
                raise BadSetting(key, "the text is empty", "give one, or remove the key")
        if self.on and self.off and gist(self.on) == gist(self.off):
            raise BadSetting("off", "on and off are the same text", "change one of them")
        if self.answer and not self.ring:
            raise BadSetting("answer", "no call switches this block", "add 'ring: true'")
        # These have no name in the namespace, so that only the modem can write them.
        image, name = links.namespace.image, links.step.name
        self.command_point = image.add(f"{name}.command", "int", NO_COMMAND)
        self.command_point.retain = links.step.retain
        self.ring_point = image.add(f"{name}.ringing", "bool")
        for point in (self.command_point, self.ring_point):
            point.writable = True
            links.read("on", point)

    def follow_phone(self, tick: Tick, phone: Linked, off_delay: int, r: bool) -> bool:
        command, ringing = phone
        if command != NO_COMMAND:
            assert self.command_point
            tick.store(self.command_point, NO_COMMAND)
            self.received, self.on_for = bool(command), None
        if self.received and off_delay:
            self.on_for = 0 if self.on_for is None else self.on_for + tick.dt
            self.received = self.on_for < off_delay
        if r or not self.received:
            self.received, self.on_for = False, None
        if not ringing:
            self.rung_for = None
            return self.received
        self.rung_for = 0 if self.rung_for is None else self.rung_for + tick.dt
        return not r and (self.received or not off_delay or self.rung_for < off_delay)


@block("sms_input", always_retain=True)
class SmsInput(Receiver):
    """An input that a contact with `control: true` switches by a text or a call.

    Pins:
        contacts: Those who may switch it. Without it, all with `control: true`.
    """

    contacts: Setting[Items[Text]] = []

    @property
    def allowed(self) -> list[str]:
        return self.contacts

    def link(self, links: Links) -> None:
        self.link_phone(links)

    def step(self, tick: Tick, phone: Linked, off_delay: Millis = 0, r: bool = False) -> bool:
        return self.follow_phone(tick, phone, off_delay, r)


@block("message_output", always_retain=True)
class MessageOutput(Sender):
    """Raises an alarm by SMS, call or email.

    The output comes on once all messages have been sent, or with `confirm` once the alarm has been
    acknowledged. It goes off with `r` and with the next alarm.

    Pins:
        r: Switches the output off. The alarm goes on.
    """

    def link(self, links: Links) -> None:
        self.link_alarm(links)

    # An alarm is not to be held back by a reset that has never been read.
    decided_by = (When(needs=["trg", "on_delay"]),)

    def step(self, tick: Tick, trg: bool, on_delay: Millis = 0, r: bool = False) -> bool:
        return self.watch_fault(tick, trg, on_delay, r)


@block("sms_input_output", always_retain=True)
class SmsInputOutput(Sender, Receiver):
    """Raises an alarm that asks for a decision, and is switched by the reply.

    The `on` or the `off` text from a contact in `to` switches the output and acknowledges.

    Pins:
        confirm: As for `message_output`, but the contacts are always tried in turn.
        confirmed: On once the alarm has been acknowledged.
        r: Switches the output and `confirmed` off. The alarm goes on.
    """

    confirmed: Output[bool] = False

    @property
    def allowed(self) -> list[str]:
        return self.to

    def link(self, links: Links) -> None:
        self.confirm = self.confirm or Confirm()
        self.link_alarm(links)
        self.link_phone(links)

    def step(
        self,
        tick: Tick,
        trg: bool,
        phone: Linked,
        on_delay: Millis = 0,
        off_delay: Millis = 0,
        r: bool = False,
    ) -> bool:
        self.confirmed = self.watch_fault(tick, trg, on_delay, r)
        return self.follow_phone(tick, phone, off_delay, r)


def senders(program: Program) -> dict[str, Sender]:
    return {step.name: step.block for step in program.steps if isinstance(step.block, Sender)}


def receivers(program: Program) -> dict[str, Receiver]:
    return {step.name: step.block for step in program.steps if isinstance(step.block, Receiver)}
