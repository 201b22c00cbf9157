"""The parsers of what comes over a wire: texts, PDUs, AT replies and MS/TP frames."""

import random
from contextlib import suppress
from datetime import UTC, datetime

from campaign.fuzz.trial import Target
from relaygate.adapters.bacnet.mstp import frames
from relaygate.adapters.sms import alphabet, at, language, pdu

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
NUMBER = "+447700900123"
TEXTS = (
    'start at = 750, Q1=on note="a; b" level?',
    "status",
    "###**F1=1;AF2=-100;RF1;",
    "###**TIME=2026-03-01 12:30:00,7;",
    '###**PGPRS:APN"internet",USER"a",PSW"b";RPGPRS;',
    "\uff41\uff1d\u22121,5 cm\r\nb=\u201c2\u201d.",
)
EXCHANGES = (
    b"AT+CSQ\r\r\n+CSQ: 20,99\r\n\r\nRING\r\n\r\nOK\r\n",
    b'AT+CMGL=4\r\r\n+CMGL: 1,0,"",24\r\n0791447700090000\r\n\r\n+CMTI: "ME",2\r\n\r\nOK\r\n',
    b"AT+CMGS=20\r\r\n> \r\n+CDS: 25\r\n0006D60B91\r\n\r\n+CMS ERROR: 331\r\n",
    b'AT+QIRD=0,1500\r\r\n+QIRD: 6\r\n\r\nOK\r\n\r\nOK\r\n+QIURC: "closed",0\r\n',
    b'ATD+447700900123;\r\r\n+CLIP: "+44",145\r\nNO CARRIER\r\n+CME ERROR: 10\r\n',
)


def _in_pieces(data):
    chance, start = random.Random(len(data)), 0
    while start < len(data):
        size = chance.choice((1, 3, 64, 1024))
        yield data[start : start + size]
        start += size


def _sms_command(data, folder):
    try:
        commands = language.parse(data.decode(errors="replace"))
    except language.Rejected as rejection:
        assert str(rejection).startswith(f"ERROR {rejection.code.value}: "), rejection
        return False
    for command in commands:
        if isinstance(command, language.Set):
            with suppress(language.Rejected):
                language.number_text(command.value, "cm", is_whole=True)
    return bool(commands)


def _pdu_seeds():
    sound = (
        pdu.Deliver(NUMBER, NOON, "AF1=100 \u20ac"),
        pdu.Deliver(NUMBER, NOON, "\u0416\U0001f600", pdu.Part(7, 3, 2)),
        pdu.Deliver("07700900123", NOON, "x" * 153, pdu.Part(1, 2, 1)),
        pdu.Submit(NUMBER, "ok", None, wants_report=True),
        pdu.Report(5, NUMBER, NOON, 0),
    )
    return [bytes.fromhex(pdu.encode(one)) for one in sound]


def _pdu(data, folder):
    with suppress(pdu.BadPdu):
        pdu.decode(data.decode("latin-1"))  # A line that is no hex at all.
    try:
        message = pdu.decode(data.hex())
    except pdu.BadPdu as error:
        assert str(error), "no cause"
        return False
    assert pdu.length_of(data.hex()) > 0
    if isinstance(message, pdu.Deliver):
        message.sent_at.timestamp()
        # A part may hold half a character, until it is joined.
        text = alphabet.mend([message.text]) if message.part and message.text else message.text
        f"{message.sender}{text}".encode()
        assert message.part is None or 1 <= message.part.number <= message.part.total, message
    return True


def _at_reply(data, folder):
    parser, command = at.AtParser(), data.partition(b"\r")[0][:40].decode("latin-1")
    is_sendable = command.isascii() and command.isprintable()
    parser.begin(command if is_sendable else "AT+CSQ", wants_prompt="CMGS" in command)
    events = [event for piece in _in_pieces(data) for event in parser.feed(piece)]
    replies = [event for event in events if isinstance(event, at.Reply)]
    for reply in replies:
        assert len(reply.lines) <= at.MAX_REPLY_LINES
        assert isinstance(reply.value(1), str)
        assert reply.ok or (reply.code("CMS") or reply.code("CME") or 0) >= 0
    # Whatever has come, the next command gets its reply once any announced data is over.
    parser.feed(b"\r\n" + b" " * 10_000 + b"\r\n")
    parser.begin("AT+CSQ")
    (reply,) = parser.feed(b"\r\n+CSQ: 20,99\r\n\r\nOK\r\n")
    assert (reply.ok, reply.value()) == (True, "20"), reply
    return bool(replies)


def _frame_seeds():
    sound = (
        frames.Frame(frames.FrameType.TOKEN, 1, 2),
        frames.Frame(frames.FrameType.DATA_EXPECTING_REPLY, 2, 1, b"\x01\x04\x55\xff\x00"),
        frames.Frame(frames.FrameType.TEST_REQUEST, 255, 3, bytes(range(250)) * 2),
        frames.Frame(32, 2, 1, bytes(600)),
    )
    return [one.encode() + other.encode() for one in sound for other in sound]


def _with_sound_header(data):
    """A changed header would otherwise never get past its CRC."""
    return data[:7] + frames.header_crc(data[2:7]) + data[8:]


def _mstp(data, folder):
    is_taken = False
    for stream in (data, _with_sound_header(data)):
        receiver = frames.Receiver()
        found = [item for piece in _in_pieces(stream) for item in receiver.feed(piece)]
        assert found == frames.Receiver().feed(stream), "it depends on how the port cuts it"
        for frame in found:
            if isinstance(frame, frames.Frame):
                assert frame.encode() in stream, f"{frame} was never sent"
                assert len(frame.data) <= frames.MAX_DATA_BYTES
                is_taken = True
        receiver.abort()
        token = frames.Frame(frames.FrameType.TOKEN, 1, 2)
        assert receiver.feed(token.encode()) == [token]
    return is_taken


TARGETS = (
    Target("sms-command", lambda: [text.encode() for text in TEXTS], _sms_command, 0.25),
    Target("pdu", _pdu_seeds, _pdu, 0.25, is_text=False),
    Target("at-reply", lambda: list(EXCHANGES), _at_reply, 1.0),
    Target("mstp", _frame_seeds, _mstp, 1.0, is_text=False),
)
