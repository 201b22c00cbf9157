"""Tells whether a packet answers a request. Only the answer may be sent without the token."""

from typing import NamedTuple

_IS_NETWORK_MESSAGE, _HAS_DESTINATION, _HAS_SOURCE, _EXPECTS_REPLY = 0x80, 0x20, 0x08, 0x04
_CONFIRMED_REQUEST, _UNCONFIRMED_REQUEST = 0, 1


class _Packet(NamedTuple):
    destination: bytes
    """The network and address behind a router, if any."""
    source: bytes
    pdu_type: int
    invoke_id: int


def expects_reply(npdu: bytes) -> bool:
    return len(npdu) > 1 and bool(npdu[1] & _EXPECTS_REPLY)


def is_request(npdu: bytes) -> bool:
    """Whether it is sent unasked."""
    packet = _parse(npdu)
    return not packet or packet.pdu_type in (_CONFIRMED_REQUEST, _UNCONFIRMED_REQUEST)


def is_reply(npdu: bytes, request_npdu: bytes) -> bool:
    reply, request = _parse(npdu), _parse(request_npdu)
    if not reply or not request or reply.pdu_type in (_CONFIRMED_REQUEST, _UNCONFIRMED_REQUEST):
        return False
    return (reply.destination, reply.invoke_id) == (request.source, request.invoke_id)


def _parse(npdu: bytes) -> _Packet | None:
    try:
        control, at, addresses = npdu[1], 2, []
        for flag in (_HAS_DESTINATION, _HAS_SOURCE):
            length = 3 + npdu[at + 2] if control & flag else 0
            addresses.append(npdu[at : at + length])
            at += length
        at += bool(control & _HAS_DESTINATION)  # The hop count.
        pdu_type = npdu[at] >> 4
        invoke_id = npdu[at + 2 if pdu_type == _CONFIRMED_REQUEST else at + 1]
    except IndexError:
        return None
    if control & _IS_NETWORK_MESSAGE:
        return None
    return _Packet(addresses[0], addresses[1], pdu_type, invoke_id)
