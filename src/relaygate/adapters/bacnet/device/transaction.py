# mypy: allow-untyped-calls
"""One confirmed request and its reply, on bacpypes3's state machine, with its faults mended."""

import asyncio
import logging
from typing import TYPE_CHECKING

from bacpypes3.apdu import (
    APDU,
    AbortPDU,
    AbortReason,
    ComplexAckPDU,
    ConfirmedRequestPDU,
    RejectPDU,
)
from bacpypes3.appservice import ABORTED, AWAIT_RESPONSE, IDLE, SEGMENTED_REQUEST, ServerSSM
from bacpypes3.errors import AbortException, RejectException

from relaygate.adapters.bacnet.device.link import in_background

if TYPE_CHECKING:
    from relaygate.adapters.bacnet.device.stack import Stack

MAX_SEGMENTS_ACCEPTED = 16
MAX_SEGMENTS_SENT = 256
"""The library's sequence numbers don't wrap."""
ACK_HEADER_BYTES = 3
SEGMENT_HEADER_BYTES = 5

log = logging.getLogger(__name__)


class Transaction(ServerSSM):
    ssmSAP: "Stack"  # noqa: N815
    service: int
    _work: asyncio.Task[None] | None = None

    async def give_up(self, reason: int) -> None:
        await self.response(self.abort(reason))

    async def indication(self, apdu: APDU) -> None:
        if isinstance(apdu, AbortPDU):
            self.set_state(ABORTED)  # The library would send the abort back.
        elif not isinstance(apdu, ConfirmedRequestPDU):
            apdu.apduWin = 1
            await super().indication(apdu)
        elif apdu.apduSeg and self.state == IDLE and (apdu.apduSeq or not apdu.apduWin):
            await self.give_up(AbortReason.invalidApduInThisState)
        elif apdu.apduSeg and apdu.apduSeq >= MAX_SEGMENTS_ACCEPTED:
            await self.give_up(AbortReason.bufferOverflow)  # The library sets no limit.
        else:
            await super().indication(apdu)
        if self.state == SEGMENTED_REQUEST:
            self.restart_timer(self.segmentTimeout * 4)  # Outlasts the client's retries.

    async def request(self, apdu: APDU) -> None:
        """A whole request has arrived, or the transaction has been aborted."""
        if isinstance(apdu, ConfirmedRequestPDU):
            self._work = in_background(self._answer(apdu))

    async def await_response_timeout(self) -> None:
        await self.give_up(AbortReason.applicationExceededReplyTime)

    def set_state(self, newState: int, timer: int = 0) -> None:  # noqa: N803
        super().set_state(newState, timer)
        if newState == ABORTED and self._work:
            self._work.cancel()

    def get_segment(self, indx: int) -> APDU:
        segment = super().get_segment(indx)
        segment.pduExpectingReply = True  # It expects a SegmentACK, which matters on MS/TP.
        return segment

    async def _answer(self, request: APDU) -> None:
        limit = min(self.maxApduLengthAccepted, self.ssmSAP.link.max_apdu)
        whole, segment = limit - ACK_HEADER_BYTES, limit - SEGMENT_HEADER_BYTES
        room = whole
        if self.segmented_response_accepted:
            room = segment * (self.maxSegmentsAccepted or MAX_SEGMENTS_SENT)
        reply: APDU
        try:
            reply = await self.ssmSAP.execute(self.pdu_address, request, room)
        except RejectException as rejection:
            reply = RejectPDU(reason=rejection.rejectReason, context=request)
        except AbortException as abortion:
            reply = AbortPDU(True, reason=abortion.abortReason, context=request)
        except Exception:
            log.exception("service %s failed", request.apduService)
            reply = AbortPDU(True, reason=AbortReason.other, context=request)
        self._work = None
        if self.state != AWAIT_RESPONSE:
            return
        if isinstance(reply, ComplexAckPDU) and len(reply.pduData) > room:
            is_split = self.segmented_response_accepted
            await self.give_up(
                AbortReason.bufferOverflow if is_split else AbortReason.segmentationNotSupported
            )
            return
        # The library fills a segment to this size, and then adds the header.
        self.maxApduLengthAccepted = whole if len(reply.pduData) <= whole else segment
        await self.confirmation(reply)
        self.actualWindowSize = 1  # Without it, sending the first segment again raises.
