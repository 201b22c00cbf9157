"""The tries of one `gprs_upload`."""

from time import monotonic

from relaygate.adapters.health import Health
from relaygate.adapters.modbus.blocks.errands import NO_ANSWER, Errand, Request, error_of, finish
from relaygate.adapters.modbus.blocks.gprs import GprsUpload
from relaygate.adapters.modbus.protocol import ExceptionReply
from relaygate.adapters.modbus.wire.client import write_request
from relaygate.adapters.modbus.wire.frames import Frame

TRIES = 3
SLACK_S = 2.0
CUSTOM_TRANSACTION = 9
"""The relay's custom uploads carry this, and the confirmation does not repeat it."""


class Upload:
    def __init__(self, block: GprsUpload, errand: Errand, health: Health) -> None:
        self.errand = errand
        self.timeout_s = block.timeout / 1000
        self.tries = 0
        """Those of the present request that have failed."""
        self.began_at = 0.0
        self._block = block
        self._health = health
        self._tried: tuple[Request, Frame] | None = None
        self._work = health.track(
            "uploads", lambda: int(errand.waiting is not None), self.timeout_s, self._overdue
        )
        self._work.usual_cause = f"{block.url} has not confirmed it"

    def share_with(self, uploads: "list[Upload]") -> None:
        """Each of those on its connection, itself among them, may take one try in a round."""
        self._work.limit_s = sum(upload.timeout_s for upload in uploads) + SLACK_S

    def frame(self, request: Request, transaction: int) -> Frame:
        """Each try sends the same, so that a late confirmation counts."""
        block = self._block
        if self._tried and self._tried[0] is request:
            return self._tried[1]
        if isinstance(request.content, bytes):
            frame = Frame(block.unit_id, request.content, CUSTOM_TRANSACTION)
        else:
            pdu = write_request(
                "coil" if block.is_digital else "holding", block.address or 0, request.content, True
            )
            frame = Frame(block.unit_id, pdu, transaction)
        self._tried, self.tries, self.began_at = (request, frame), 0, monotonic()
        return frame

    def answered(self, request: Request, reply: Frame) -> None:
        self._work.done()
        # An exception is a function and a code. Neither confirmation is of that length.
        if len(reply.pdu) == 2:
            refusal = ExceptionReply(reply.pdu[-1])
            self._health.fail(f"the server refuses the upload: {refusal}")
            finish(request, error_of(refusal))
        else:
            self._health.counters["uploads"] += 1
            self._health.ok(f"uploads to {self._block.url}")
            finish(request)

    def note(self, reason: str) -> None:
        """Why the present try will fail."""
        self._work.failed(reason)

    def missed(self, request: Request, reason: str) -> bool:
        """True if that was the last try."""
        self.tries += 1
        self._work.failed(reason)
        if self.tries >= TRIES:
            self.give_up(request, f"given up after {TRIES} tries: {reason}")
        return request.is_done

    def give_up(self, request: Request, reason: str) -> None:
        finish(request, NO_ANSWER)
        self._health.counters["uploads failed"] += 1
        self._health.fail(reason)

    def _overdue(self) -> None:
        self.errand.is_overdue = True
