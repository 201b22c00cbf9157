"""Serial ports, on pyserial-asyncio. Its quirks are handled here and only here.

It opens, drains and closes a port on the event loop, and each of those can take many cycles.
"""

import asyncio
import os
import select
import termios
import threading
from contextlib import suppress

import serial
from serial_asyncio import SerialTransport

from relaygate.adapters.serial_line import Line
from relaygate.adapters.threads import in_own_thread

__all__ = ["Line", "connect_serial", "open_serial"]


async def connect_serial(line: Line, protocol: asyncio.Protocol) -> asyncio.Transport:
    """Open the port by its path, for this process alone. Raises `OSError`.

    An unplugged port ends in `protocol.connection_lost`.
    """
    port = await in_own_thread(lambda: _open(line))
    try:
        transport = _Transport(asyncio.get_running_loop(), protocol, port)  # type: ignore[no-untyped-call]
    except (termios.error, OSError) as error:
        # The library applies the settings again, and may only then hear that they are refused.
        await in_own_thread(lambda: _close(port))
        raise _not_taken(line, error) from None
    await asyncio.sleep(0)  # Lets `connection_made` run.
    return transport


async def open_serial(line: Line) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """`connect_serial`, as streams."""
    reader = asyncio.StreamReader()
    protocol = asyncio.StreamReaderProtocol(reader)
    transport = await connect_serial(line, protocol)
    return reader, asyncio.StreamWriter(transport, protocol, reader, asyncio.get_running_loop())


_closing: dict[str, threading.Thread] = {}


class _Port(serial.Serial):
    def read(self, size: int = 1) -> bytes:
        """pyserial's own uses select(), which fails once a thousand other files are open."""
        readiness, descriptor = select.poll(), self.fileno()
        readiness.register(descriptor, select.POLLIN)
        try:
            if not readiness.poll(0):
                return b""
            data = os.read(descriptor, size)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise serial.SerialException(f"read failed: {error}") from None
        if not data:
            raise serial.SerialException("the port has been unplugged, or another program reads it")
        return data


def _open(line: Line) -> serial.Serial:
    if closer := _closing.get(line.path):
        closer.join()
    try:
        return _Port(
            line.path,
            line.baud,
            line.data_bits,
            line.parity,
            line.stop_bits,
            timeout=0,
            write_timeout=0,
            exclusive=True,
        )
    except (termios.error, ValueError) as error:
        raise _not_taken(line, error) from None
    except serial.SerialException as error:
        if "exclusively lock" in str(error):
            raise OSError(f"{line.path} is in use") from None
        raise


def _not_taken(line: Line, error: Exception) -> OSError:
    return OSError(f"the port does not take these settings: {line} ({error})")


def _close(port: serial.Serial) -> None:
    with suppress(OSError, termios.error):
        port.close()


class _Transport(SerialTransport):
    def _fatal_error(self, exc: Exception, message: str = "") -> None:
        # The protocol hears of it in `connection_lost`. The library would also log a traceback.
        self._abort(exc)  # type: ignore[no-untyped-call]

    def _call_connection_lost(self, exc: Exception | None) -> None:
        port, protocol = self._serial, self._protocol
        if port is None:
            return
        self._serial = None
        _closing[port.port] = threading.Thread(target=_close, args=(port,), daemon=True)
        _closing[port.port].start()
        protocol.connection_lost(exc)
