import termios
import threading

import pytest
import serial
import serial_asyncio

from relaygate.adapters.serial_port import Line, open_serial
from tests.support.waiting import until


async def test_bytes_cross_and_a_closed_port_can_be_opened_again_at_once(ptys):
    far_reader, far_writer = await open_serial(Line(str(ptys.far)))
    for text in (b"one", b"two"):
        _, writer = await open_serial(Line(str(ptys.near)))
        writer.write(text)
        assert await far_reader.readexactly(3) == text
        writer.close()
        await writer.wait_closed()
    far_writer.close()


async def test_an_unplugged_port_ends_its_reader_with_an_os_error(ptys, caplog):
    reader, _writer = await open_serial(Line(str(ptys.near)))
    await ptys.unplug()
    with pytest.raises(OSError):
        await reader.read(1)
    with pytest.raises(OSError, match="No such file"):
        await open_serial(Line(str(ptys.near)))
    assert not caplog.records


async def test_a_port_has_one_owner(ptys):
    _, writer = await open_serial(Line(str(ptys.near)))
    with pytest.raises(OSError, match="in use"):
        await open_serial(Line(str(ptys.near)))
    writer.close()


@pytest.mark.parametrize("is_ours", [True, False])
async def test_a_port_is_closed_off_the_loop(ptys, monkeypatch, is_ours):
    """When the library's own does so too, our transport can go."""
    threads, close = [], serial.Serial.close
    monkeypatch.setattr(
        serial.Serial,
        "close",
        lambda port: (threads.append(threading.current_thread()), close(port)),
    )
    path = str(ptys.near)
    opening = (
        open_serial(Line(path)) if is_ours else serial_asyncio.open_serial_connection(url=path)
    )
    _, writer = await opening
    threads.clear()
    writer.close()
    await until(lambda: threads)
    assert (threads[0] is not threading.main_thread()) is is_ours


async def test_a_port_that_refuses_its_settings_late_is_free_again(ptys, monkeypatch):
    def refuse(*_):
        raise termios.error(22, "Invalid argument")

    with monkeypatch.context() as patched:
        patched.setattr(serial_asyncio.SerialTransport, "_set_write_buffer_limits", refuse)
        with pytest.raises(OSError, match="does not take") as kept:
            await open_serial(Line(str(ptys.near)))
    _, writer = await open_serial(Line(str(ptys.near)))
    writer.close()
    assert kept.value.__context__  # Which still holds the first port.
