import asyncio
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from relaygate.adapters.bacnet import bridge, children
from relaygate.adapters.bacnet.parent import as_line, read_message
from tests.support.bacnet import children_of, large_site, refusal, with_ip
from tests.support.gateways import TESTER
from tests.support.processes import run_program
from tests.support.waiting import until


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def exposed(pid):
    folder = Path(f"/proc/{pid}")
    files = []
    for each in (folder / "fd").iterdir():
        with suppress(OSError):
            files.append(str(each.readlink()))
    return (folder / "cmdline").read_text() + (folder / "environ").read_text() + " ".join(files)


async def test_children_get_no_secret_and_no_lock_and_die_with_a_killed_gateway(
    installed, bms, port, ptys
):
    site = f"""
        points: {{limit: {{initial: 5, writable: true, retain: true}}}}
        bacnet:
          device: 1234
          ip: {{address: "127.0.0.1:{port}"}}
          mstp: {{port: {ptys.near}, mac: 2}}
          password: ${{BMS_PASSWORD}}
          allow_write: true
          objects: {{AV1: limit}}
    """
    environment = {**os.environ, "BMS_PASSWORD": "sesame"}
    await installed.start(site, env=environment)
    await until(lambda: "listening on" in installed.log and "master 2" in installed.log)
    processes = children_of(installed.process.pid)
    assert processes.keys() == {"device", "mstp"}
    for pid in processes.values():
        assert "sesame" not in exposed(pid) and str(installed.data_dir) not in exposed(pid)
    await bms.write("AV1", 70, 7)
    await installed.kill()
    await until(lambda: not any(map(is_running, processes.values())))

    await installed.start(env=environment)
    await until(lambda: installed.log.count("listening on") == 2)
    assert await bms.read("AV1", "priority_array", 7) == 70
    processes = children_of(installed.process.pid)
    assert await installed.terminate() == 0
    assert not any(map(is_running, processes.values()))
    assert "warning" not in installed.log and "error" not in installed.log


async def test_a_process_that_dies_is_replaced_and_holds_stay(serve, bms):
    gateway = await serve("bacnet: {device: 1234, IP, allow_write: true, objects: {AV1: AF1}}")
    health = gateway.health("bacnet")
    await bms.write("AV1", 3, 8)
    os.kill(children_of(os.getpid())["device"], signal.SIGKILL)
    await until(lambda: "ended by signal 9" in health.last_error)
    await gateway.set("F1", 1)
    await until(lambda: health.counters["restarts"] and health.state == "ok")
    assert await bms.read("AV1", "priority_array", 8) == 3


async def test_a_process_that_stays_silent_is_ended(start, monkeypatch):
    monkeypatch.setattr(children, "SILENCE_LIMIT_S", 0.01)
    with pytest.raises(OSError, match="hangs"):
        async with children.child_process("device", await start("name: x")) as child:
            hung = await until(lambda: children_of(os.getpid()).get("device"))
            os.kill(hung, signal.SIGSTOP)
            await child.receive()
    await until(lambda: not is_running(hung))


@pytest.mark.parametrize("name", ["device", "mstp"])
async def test_a_stopped_process_fails_is_replaced_and_fills_no_memory(
    serve, bms, ptys, monkeypatch, caplog, name
):
    monkeypatch.setattr(children, "CHECK_INTERVAL_S", 0.1)
    gateway = await serve(large_site(f"IP, mstp: {{port: {ptys.near}, mac: 2}}"))
    part = "bacnet" if name == "device" else "bacnet mstp"
    health = gateway.health(part)
    await until(lambda: health.work["checks"].done_at)
    stopped, buffered, send = children_of(os.getpid())[name], [0], children.Child.send

    def measuring(child, *message):
        send(child, *message)
        buffered.append(child._writer.transport.get_write_buffer_size())

    os.kill(stopped, signal.SIGSTOP)
    monkeypatch.setattr(children.Child, "send", measuring)
    for value in range(150):
        await gateway.write(TESTER, [(f"AF{n}", value) for n in range(2, 251)])
    assert max(buffered) < 250_000  # All changes would be 750 kB.
    await until(lambda: "its process hangs" in health.last_error)
    assert name == "mstp" or "bacnet ip" in [r.part for r in caplog.records if "hangs" in r.message]
    await until(lambda: not is_running(stopped))
    await until(lambda: health.state == gateway.health("bacnet ip").state == "ok")
    assert await bms.read("AV250") == 149


async def test_no_value_is_good_and_no_write_is_taken_while_the_gateway_hangs(installed, bms, port):
    site = "bacnet: {device: 1234, IP, allow_write: true, objects: {AV1: AF1}}"
    await installed.start(with_ip(site, port))
    await until(lambda: "listening on" in installed.log)
    processes = children_of(installed.process.pid)
    await bms.subscribe("AV1")

    def flags():
        return [each["data"][0] for each in bms.notified("AV1", "status_flags")]

    await until(flags)
    installed.process.send_signal(signal.SIGSTOP)
    await until(lambda: flags() == [0x00, 0x40])
    assert await bms.read("AV1", "reliability") == 12
    assert await bms.read("DEV1234", "system_status") == 4
    assert await refusal(bms.write("AV1", 5)) == "operational_problem"
    installed.process.send_signal(signal.SIGCONT)
    await until(lambda: flags() == [0x00, 0x40, 0x00])
    await until(lambda: "all objects showed a fault" in installed.log)
    assert children_of(installed.process.pid) == processes
    assert await bms.read("AV1") == 0


async def test_a_write_that_waited_for_a_hung_gateway_is_not_done_late(serve, bms, monkeypatch):
    gateway = await serve("bacnet: {device: 1234, IP, allow_write: true, objects: {AV1: AF1}}")
    monkeypatch.setattr(bridge, "MAX_WRITE_AGE_S", 0)
    assert await refusal(bms.write("AV1", 5)) == "device_busy"
    assert gateway.value("AF1") == 0


async def test_a_message_may_be_longer_than_the_readers_buffer():
    reader, messages = asyncio.StreamReader(limit=8), [["objects", "x" * 100], ["start"]]
    reader.feed_data(b"".join(map(as_line, messages)))
    assert [await read_message(reader) for _ in messages] == messages


async def test_neither_check_nor_the_gateways_own_process_imports_the_library(tmp_path):
    (tmp_path / "site.yaml").write_text("bacnet: {device: 1, objects: {AV1: AF1}}")
    script = (
        "import sys; from relaygate.gateway.cli import main; main(['check']); "
        "import relaygate.adapters.bacnet.bridge, relaygate.adapters.bacnet.mstp.port; "
        "sys.exit('bacpypes3' in sys.modules)"
    )
    status, output = await run_program(sys.executable, "-c", script, cwd=tmp_path)
    assert status == 0, output
    assert "on IP at 127.0.0.1:47808" in output
