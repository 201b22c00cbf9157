# mypy: allow-untyped-calls
"""bacpypes3's network layer and transaction machines, on one data link.

All that is changed about the library is here and in `transaction.py`. Its `Application` and its
objects are not used: they make everything writable, misstate what they support, and are slow.
"""

import asyncio
from collections import Counter
from contextlib import suppress
from typing import Any, Protocol

from bacpypes3.apdu import (
    APDU,
    AbortPDU,
    AbortReason,
    ConfirmedRequestPDU,
    ConfirmedServiceChoice,
    SimpleAckPDU,
    UnconfirmedRequestPDU,
    UnconfirmedServiceChoice,
    decode_max_apdu_length_accepted,
)
from bacpypes3.app import DeviceInfoCache
from bacpypes3.appservice import (
    ABORTED,
    AWAIT_RESPONSE,
    SEGMENTED_RESPONSE,
    ApplicationServiceAccessPoint,
)
from bacpypes3.basetypes import Segmentation
from bacpypes3.comm import bind
from bacpypes3.constructeddata import Sequence
from bacpypes3.errors import (
    CommuncationError,
    InvalidTag,
    MissingRequiredParameter,
    TooManyArguments,
)
from bacpypes3.netservice import NetworkServiceAccessPoint, NetworkServiceElement
from bacpypes3.pdu import PDU, Address
from bacpypes3.primitivedata import TagList

from relaygate.adapters.bacnet.device.link import Link
from relaygate.adapters.bacnet.device.repeats import Repeats
from relaygate.adapters.bacnet.device.transaction import MAX_SEGMENTS_ACCEPTED, Transaction

MAX_TRANSACTIONS = 64
APDU_RETRIES = 3
ANSWER_WITHIN_MS = 30_000
HEARD_WHILE_DISABLED = (
    ConfirmedServiceChoice.deviceCommunicationControl,
    ConfirmedServiceChoice.reinitializeDevice,
)
_WRITES = (ConfirmedServiceChoice.writeProperty, ConfirmedServiceChoice.writePropertyMultiple)


def decode(request_class: Any, apdu: APDU) -> Any:
    """Raises a `RejectException`. The library leaves a request that it can't read unanswered."""
    try:
        tags = TagList.decode(apdu)
        request = Sequence.decode(tags, class_=request_class)
    except AttributeError:
        raise MissingRequiredParameter from None
    except Exception:
        raise InvalidTag from None
    if len(tags):
        raise TooManyArguments
    request.pduSource = apdu.pduSource
    return request


class Server(Protocol):
    def hears(self, apdu: APDU) -> bool: ...

    async def execute(self, stack: "Stack", request: APDU, room: int) -> APDU:
        """The reply to a confirmed request. `room` is how many bytes the client can take."""

    async def execute_unconfirmed(self, stack: "Stack", request: APDU) -> None: ...


class Stack(ApplicationServiceAccessPoint):
    """One for each link: two links under one network layer would make a router."""

    def __init__(self, link: Link, server: Server) -> None:
        super().__init__(device_info_cache=DeviceInfoCache())
        self.link = link
        self._server = server
        self.maxApduLengthAccepted = link.max_apdu
        self.apduTimeout = link.apdu_timeout_ms
        self.segmentTimeout = link.segment_timeout_ms
        self.numberOfApduRetries = APDU_RETRIES
        self.segmentationSupported = Segmentation.segmentedBoth
        self.maxSegmentsAccepted = MAX_SEGMENTS_ACCEPTED
        self.applicationTimeout = ANSWER_WITHIN_MS
        # With a larger window, the library takes a negative ack of the last one for the end.
        self.proposedWindowSize = 1
        self.was_asked = False
        self._repeats = Repeats()
        self._invoke_id = 0
        self._asked: dict[tuple[str, int], asyncio.Future[APDU | None]] = {}
        network = NetworkServiceAccessPoint()
        bind(NetworkServiceElement(), network)
        bind(self, network)
        network.bind(link)

    async def tell(self, destination: Address, service: int, data: bytes) -> None:
        with suppress(CommuncationError):  # No router leads there.
            await self.request(UnconfirmedRequestPDU(service, data, destination=destination))

    async def ask(self, destination: Address, service: int, data: bytes) -> APDU | None:
        """The reply, or None if none comes. Ask one thing at a time of each destination."""
        self._invoke_id = (self._invoke_id + 1) % 256
        key = str(destination), self._invoke_id
        reply = self._asked[key] = asyncio.get_running_loop().create_future()
        try:
            request = ConfirmedRequestPDU(service, self._invoke_id, data, destination=destination)
            await self.sap_indication(request)
            await asyncio.wait([reply], timeout=self.apduTimeout * (APDU_RETRIES + 2) / 1000)
        finally:
            del self._asked[key]
        return reply.result() if reply.done() else None

    def fall_silent(self, replies_too: bool) -> None:
        """End all that would go on sending: retries, segments, and frames that wait."""
        for asking in list(self.clientTransactions):
            asking.set_state(ABORTED)
        for reply in self._asked.values():
            if not reply.done():
                reply.set_result(None)
        for transaction in self._transactions() if replies_too else ():
            if transaction.service not in HEARD_WHILE_DISABLED:
                transaction.set_state(ABORTED)
        self.link.drop_unsent(replies_too)

    async def execute(self, source: Address, request: APDU, room: int) -> APDU:
        content = bytes([request.apduService]) + request.pduData
        known = self._repeats.note(str(source), request.apduInvokeID, content)
        if known.is_done:
            return SimpleAckPDU(context=request)
        reply = await self._server.execute(self, request, room)
        known.is_done = request.apduService in _WRITES and isinstance(reply, SimpleAckPDU)
        return reply

    async def sap_response(self, apdu: APDU) -> None:
        reply = self._asked.get((str(apdu.pduSource), apdu.apduInvokeID))
        if reply and not reply.done():
            is_own_abort = isinstance(apdu, AbortPDU) and not apdu.apduSrv
            reply.set_result(None if is_own_abort else apdu)

    async def confirmation(self, pdu: PDU) -> None:
        whole = PDU(bytes(pdu.pduData), source=pdu.pduSource)
        apdu = APDU.decode(pdu)
        if not self._server.hears(apdu):
            return
        if isinstance(apdu, UnconfirmedRequestPDU):
            if apdu.apduService == UnconfirmedServiceChoice.whoIs:
                # A tool that has just started asks this first, and counts its ids from the start.
                self._repeats.forget(str(apdu.pduSource))
            await self._server.execute_unconfirmed(self, apdu)
        elif pdu.pduDestination and pdu.pduDestination.addrAddr is None:
            return  # Nothing else may be broadcast.
        elif isinstance(apdu, ConfirmedRequestPDU):
            await self._serve(apdu)
        else:
            await super().confirmation(whole)

    async def _serve(self, apdu: ConfirmedRequestPDU) -> None:
        self.was_asked = True
        for known in self.serverTransactions:
            if (known.invokeID, known.pdu_address) == (apdu.apduInvokeID, apdu.pduSource):
                if known.state != SEGMENTED_RESPONSE:
                    await known.indication(apdu)
                    return
                known.set_state(ABORTED)  # The client has started again.
                break
        decode_max_apdu_length_accepted(apdu.apduMaxResp)  # Raises before anything is kept.
        transaction = Transaction(self, apdu.pduSource)
        transaction.invokeID, transaction.service = apdu.apduInvokeID, apdu.apduService
        self.serverTransactions.append(transaction)
        if len(self.serverTransactions) > MAX_TRANSACTIONS:
            await self._first_to_give_way(transaction).give_up(AbortReason.outOfResources)
        if transaction.state != ABORTED:
            await transaction.indication(apdu)

    def _first_to_give_way(self, new: Transaction) -> Transaction:
        """The oldest of the client that holds the most, so that no client shuts out another."""
        *others, _ = transactions = self._transactions()
        held = Counter(str(each.pdu_address) for each in transactions)
        worst = max(others, key=lambda t: (held[str(t.pdu_address)], t.state != AWAIT_RESPONSE))
        own = held[str(new.pdu_address)]
        return worst if own == 1 or held[str(worst.pdu_address)] > own else new

    def _transactions(self) -> list[Transaction]:
        return [each for each in self.serverTransactions if isinstance(each, Transaction)]
