"""One opening of the modem's port: a single reader, and one command at a time."""

import asyncio
from collections import Counter
from collections.abc import Callable

from relaygate.adapters.health import explain
from relaygate.adapters.sms.at import AtParser, Notice, Prompt, Reply
from relaygate.adapters.sms.errors import in_words, is_unsupported

_OF_FEW_MODEMS = ("AT+QURCCFG", "AT+C5GREG")
"""Some other modems answer these with nothing at all."""
SILENCES_BEFORE_SKIPPING = 2


class ModemError(OSError):
    """The modem is lost, or refuses something that is needed."""


class Unsupported(ModemError):
    """The modem refuses a command in the way that it refuses one which it doesn't know."""


class Unconfirmed(ModemError):
    """The modem was given a command's data, and has not said what came of it."""


def refusal(reply: Reply) -> ModemError:
    error = Unsupported if is_unsupported(reply) else ModemError
    return error(f"AT{reply.name.removeprefix('AT')} is refused: {in_words(reply)}")


class Channel(asyncio.Protocol):
    """A command that isn't answered ends it, so that no late reply is taken for the next one's."""

    def __init__(
        self,
        timeout_s: float,
        noticed: Callable[[Notice], None],
        slow: Callable[[str], None],
        silences: Counter[str],
    ) -> None:
        """`slow` is told of a command that has taken `timeout_s`, and may take longer.

        `silences` counts how often in a row each command got no answer, over all openings.
        """
        self._silences = silences
        self.timeout_s = timeout_s
        self.ended = asyncio.Event()
        self.why_ended = ""
        self.was_silent = False
        self._noticed = noticed
        self._slow = slow
        self._parser = AtParser()
        self._transport: asyncio.Transport | None = None
        self._turn = asyncio.Lock()
        self._answer: asyncio.Future[Reply | None] | None = None
        self._deadline: asyncio.TimerHandle | None = None
        self._request_name = ""
        self._payload = b""
        self._extra_s = 0.0
        """What the command may take beyond `timeout_s`, once the modem has all of it."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        if self.ended.is_set():
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.end(f"the port is lost ({explain(exc)})" if exc else "the port is closed")

    def data_received(self, data: bytes) -> None:
        for event in self._parser.feed(data):
            if isinstance(event, Prompt):
                payload, self._payload = self._payload, b""
                self.write(payload)
                self._allow(self.timeout_s)
            elif isinstance(event, Reply):
                self._settle(event)
            else:
                self._noticed(event)

    def write(self, data: bytes) -> None:
        if self._transport:
            self._transport.write(data)

    def end(self, why: str) -> None:
        if not self.ended.is_set():
            self.why_ended = why
            self.ended.set()
            transport, self._transport = self._transport, None
            if transport and not transport.is_closing():
                transport.abort()
            reply = self._parser.unfinished
            if reply and self._is_text_accepted():
                reply.result = "OK"
            self._settle(reply if reply and reply.ok else None)

    async def ask(
        self, command: str, payload: bytes = b"", at_least_s: float = 0, needs_row: bool = False
    ) -> Reply:
        """`payload` follows the prompt. Raises `ModemError` if there is no reply.

        A caller that is cancelled leaves the turn taken until the modem has answered.
        """
        request_name = command.partition("=")[0] if command.startswith("AT+") else command[:3]
        is_ignored = self._silences[request_name.rstrip("?")] >= SILENCES_BEFORE_SKIPPING
        if is_ignored and command.startswith(_OF_FEW_MODEMS):
            return Reply(request_name, result="ERROR")
        await self._turn.acquire()
        try:
            if self.ended.is_set():
                raise ModemError(self.why_ended)
            request = self._parser.begin(command, bool(payload), needs_row)
        except BaseException:
            self._turn.release()
            raise
        answer: asyncio.Future[Reply | None] = asyncio.get_running_loop().create_future()
        self._answer, self._payload, self._request_name = answer, payload, request_name
        self._extra_s = max(0, at_least_s - self.timeout_s)
        self._allow(self.timeout_s)
        self.write(request)
        if reply := await answer:
            self._silences.pop(request_name.rstrip("?"), None)
            return reply
        raise (Unconfirmed if payload and not self._payload else ModemError)(self.why_ended)

    async def require(self, command: str, at_least_s: float = 0) -> Reply:
        """`ask`, for a command that has to succeed. No message shows its arguments."""
        reply = await self.ask(command, at_least_s=at_least_s)
        if not reply.ok:
            raise refusal(reply)
        return reply

    def _allow(self, seconds: float) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline = asyncio.get_running_loop().call_later(seconds, self._time_is_up)

    def _time_is_up(self) -> None:
        if self._extra_s and not self._payload and not self._is_text_accepted():
            self._slow(f"no answer yet to {self._request_name}")
            self._allow(self._extra_s)
            self._extra_s = 0
        else:
            self.was_silent = True
            self._silences[self._request_name.rstrip("?")] += 1
            self.end(f"no answer to {self._request_name}")

    def _is_text_accepted(self) -> bool:
        """The network has given its reference, so only the OK is missing."""
        reply = self._parser.unfinished
        return bool(reply and reply.name == "+CMGS" and reply.rows)

    def _settle(self, reply: Reply | None) -> None:
        answer, self._answer = self._answer, None
        if answer and self._deadline:
            self._deadline.cancel()
            self._turn.release()
            if not answer.done():
                answer.set_result(reply)
