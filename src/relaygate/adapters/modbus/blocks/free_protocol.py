"""The block for devices that speak a protocol of their own."""

from relaygate.adapters.modbus.blocks.errands import Asking
from relaygate.adapters.modbus.blocks.messages import (
    MAX_MESSAGE_BYTES,
    Composer,
    Parser,
    ReceiveSettings,
    SendSettings,
)
from relaygate.adapters.modbus.blocks.registers import link_sources, link_targets
from relaygate.adapters.modbus.endpoints import RawUrl
from relaygate.adapters.modbus.options import Clients, LineWorkarounds
from relaygate.block_runtime.block import Kind, Linked, Millis, Output, Running, Setting, Transient
from relaygate.block_runtime.declaration import block
from relaygate.block_runtime.links import BadSetting, Links
from relaygate.block_runtime.points import Value
from relaygate.block_runtime.registers import Register
from relaygate.block_runtime.tick import Tick
from relaygate.config.fields import Interval, Items, Switch
from relaygate.config.problems import Invalid

FAMILY = "Modbus and ports"

IDLE, TIMED_OUT, RECEIVED = range(3)


@block("free_protocol")
class FreeProtocol(Asking):
    """Sends and receives messages of your own design, on a serial port, TCP or UDP.

    With `send` it sends as `en` rises and then every `period`, and with `receive` too it waits for
    a reply to each. With `receive` alone it takes whatever comes while `en` is on. The output is on
    while `en` is and the last message was right, or was sent if no reply is expected. After a
    timeout the registers under `receive` keep their values and turn bad.

    Pins:
        en: Sends and receives.
        period: The time from one message to the next.
        url: serial:///dev/ttyUSB0?baud=9600, tcp://host:port or udp://host:port.
        listen: Waits at `url` for the other end, and talks to whoever came last.
        clients: With `listen`, the addresses or networks that may come. Without it, all may.
        timeout: How long to wait for a message.
        sporadic: With `receive` alone: messages come only now and then, as from a barcode reader.
            A silence then leaves the registers good, and is no failure in the status.
        send: The message to send: hex, start, registers, count, format, order, decimals,
            separator, end, check and append.
        receive: The message to expect: hex, keyword, position, length, registers, count, format,
            order, decimals, end and check.
        workarounds: echo and pause, as for a polled device.
        status: 0 while nothing has happened, 1 after a timeout, 2 after a right message.
    """

    url: Setting[RawUrl]
    listen: Setting[Switch] = False
    clients: Setting[Items[Clients]] = []
    timeout: Setting[Interval] = 1000
    sporadic: Setting[Switch] = False
    send: Setting[SendSettings | None] = None
    receive: Setting[ReceiveSettings | None] = None
    workarounds: Setting[LineWorkarounds] = LineWorkarounds()
    status: Output[int] = IDLE
    composer: Transient[Composer | None] = None
    parser: Transient[Parser | None] = None
    latest: Running[tuple[Value, ...]] = ()
    succeeded: Running[bool] = False

    def link(self, links: Links) -> None:
        if not (self.send or self.receive):
            raise BadSetting("send", "the block does nothing", "add 'send', 'receive' or both")
        if self.listen and self.url.medium == "serial":
            raise BadSetting("listen", "a serial port has nothing to wait for", "remove the key")
        if self.clients and not self.listen:
            raise BadSetting("clients", "nobody comes unless it listens", "add 'listen: true'")
        if self.sporadic and self.send:
            raise BadSetting("sporadic", "each message that is sent needs its reply", "remove it")
        key = "send"
        try:
            if self.send:
                self._link_send(self.send, links)
            key = "receive"
            if receive := self.receive:
                if receive.registers or receive.count:
                    self.targets = tuple(link_targets(links, key, receive.registers, receive.count))
                self.reads_from_the_start = bool(links.constant("en")) and not self.sporadic
                self.parser = Parser(receive, self.targets)
        except Invalid as error:
            raise BadSetting(key, error.message, error.fix) from None

    def step(self, tick: Tick, values: Linked, en: bool, period: Millis = 1000) -> bool:
        errand = self.errand
        if not errand:
            return False
        errand.want(en)
        if done := errand.collect():
            self.succeeded = not done.error
            self.status = TIMED_OUT if done.error else RECEIVED if self.parser else IDLE
        elif errand.is_overdue:
            self.succeeded, self.status = False, TIMED_OUT
        if en:
            self.latest = values
        else:
            self.succeeded, self.status = False, IDLE
        if self.composer and self.should_ask(tick.dt, en, period):
            errand.ask(self.composer.body(self.latest))
        return self.succeeded

    def _link_send(self, send: SendSettings, links: Links) -> None:
        sources: list[Register | None] = []
        if send.registers or send.count:
            sources = link_sources(links, "send", send.registers, send.count, Kind.ANY)
        self.composer = Composer(send, sources)
        size = len(self.composer.body([0] * len(sources)))
        if not size and send.append == "none":
            raise Invalid("the message is empty", "add 'start' or 'registers'")
        if size > MAX_MESSAGE_BYTES:
            raise Invalid(f"the message is longer than {MAX_MESSAGE_BYTES} bytes", "shorten it")
