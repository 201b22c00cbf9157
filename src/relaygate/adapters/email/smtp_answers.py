"""Reaches into aiosmtplib for the bytes that it has received and not yet taken as an answer."""

import asyncio
import re

from aiosmtplib import SMTP, SMTPResponse, SMTPResponseException
from aiosmtplib.protocol import SMTPProtocol

SEND_THE_TEXT = 354
AFTER_NOISE_S = 2.0
"""How long a real answer is awaited after a line that is not SMTP."""


def unread_of(client: SMTP) -> bytearray:
    return _protocol(client)._buffer


async def send_content(client: SMTP, content: bytes, timeout_s: float) -> None:
    """Returns if the server has accepted it. To miss that would send the mail twice."""
    protocol = _protocol(client)
    protocol.write(re.sub(rb"(?m)^\.", b"..", content).removesuffix(b"\r\n") + b"\r\n.\r\n")
    try:
        async with asyncio.timeout(timeout_s):
            answer = await _final_answer(protocol)
    except OSError:
        # An answer that is cut short still counts, if its code has come.
        if not protocol._buffer.startswith(b"250"):
            raise
    else:
        if not 200 <= answer.code < 300:
            raise SMTPResponseException(answer.code, answer.message)


async def _final_answer(protocol: SMTPProtocol) -> SMTPResponse:
    """It passes over noise, and over a repeat of the answer before."""
    unread, noise = protocol._buffer, None
    while True:
        try:
            answer = protocol._read_response_from_buffer() or await protocol.read_response(
                AFTER_NOISE_S if noise else None
            )
        except SMTPResponseException as error:
            noise = noise or error
            del unread[: unread.find(b"\n") + 1]
        except OSError:
            if noise and not unread:
                raise noise from None
            raise
        else:
            if answer.code != SEND_THE_TEXT:
                return answer


def _protocol(client: SMTP) -> SMTPProtocol:
    if client.protocol is None:
        raise ConnectionResetError
    return client.protocol
