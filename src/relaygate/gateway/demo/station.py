"""Starts the demo's parts, and shows what they are doing."""

import asyncio
import re
import shlex
import shutil
import socket
import sys
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from relaygate.gateway.data_dir import default_data_dir
from relaygate.gateway.demo.broker import serve_broker
from relaygate.gateway.demo.modem.phones import describe, serve_modem
from relaygate.gateway.demo.plant import DEPTH_CM, serve_plant
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.site import load_site
from relaygate.gateway.web.accounts import Accounts

USUAL_PORTS = {"PLANT": 5020, "BROKER": 1883, "SERVER": 5502, "BACNET": 47808, "WEB": 8080}
GAUGE_WIDTH = 20

INTRODUCTION = """\
A pump station is running on this machine. Ctrl-C stops it.

Open its console with this link, which logs you in as an admin until the demo stops:

  http://127.0.0.1:{WEB}/#token={token}

  plant    a wet well behind a Modbus server    tcp://127.0.0.1:{PLANT}
  broker   MQTT                                 mqtt://127.0.0.1:{BROKER}
  modem    simulated, with two phones
  gateway  as a PR-26 on Modbus                 tcp://127.0.0.1:{SERVER}
           as BACnet device 1234                udp 127.0.0.1:{BACNET}

Try these in another terminal:

  export RELAYGATE_SITE={site}
  {relaygate} status
  {relaygate} get
  {relaygate} set start_at 700
  {relaygate} force level 900 --for 20s
  {relaygate} reload               # after an edit of the site file
  {relaygate} probe tcp://127.0.0.1:{SERVER} 5002
  {relaygate} export-ede
  {phone} text STATUS
  {relaygate} set io.jam on        # the pump jams, and the alarm goes out by SMS
  {phone} text OK
  {relaygate} set io.hang 15       # the device hangs: its values turn bad, and come back

With Debian's mosquitto-clients and mbpoll:

  mosquitto_sub -h 127.0.0.1 -p {BROKER} -v -t 'relaygate/demo/#' -t plant/demo
  mosquitto_pub -h 127.0.0.1 -p {BROKER} -t relaygate/demo/points/start_at/set -m 700
  mbpoll -1 -0 -p {SERVER} -r 1024 127.0.0.1        # AI1, the level
"""


async def run_station(folder: Path, stop: asyncio.Event, any_ports: bool) -> None:
    wanted = dict.fromkeys(USUAL_PORTS, 0) if any_ports else USUAL_PORTS
    ports = {part: _free_port(port, is_udp=part == "BACNET") for part, port in wanted.items()}
    site_file = _write_site(folder, ports)
    site = load_site(site_file)
    data_dir = default_data_dir(site_file)
    words = {
        "token": Accounts(data_dir).add_token("demo", "admin"),
        "site": shlex.quote(str(site_file)),
        "relaygate": _command(),
        "phone": f"{shlex.quote(sys.executable)} -m relaygate.gateway.demo.modem",
    }
    async with (
        serve_plant(ports["PLANT"]),
        serve_broker(ports["BROKER"]),
        serve_modem(folder / "modem") as modem,
    ):
        modem.listeners.append(lambda received: print(describe(received), flush=True))
        print(INTRODUCTION.format(**words, **ports), flush=True)
        async with Gateway(site, data_dir).running() as gateway:
            while not stop.is_set():
                with suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), 1)
                print(_gauge(gateway), flush=True)


def _write_site(folder: Path, ports: dict[str, int]) -> Path:
    template = (files(__package__) / "site.yaml").read_text(encoding="utf-8")
    site_file = folder / "site.yaml"
    text = re.sub(r"\$\{DEMO_(\w+)_PORT\}", lambda match: str(ports[match[1]]), template)
    site_file.write_text(text, encoding="utf-8")
    return site_file


def _free_port(usual: int, is_udp: bool) -> int:
    with socket.socket(type=socket.SOCK_DGRAM if is_udp else socket.SOCK_STREAM) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, not is_udp)
        try:
            probe.bind(("127.0.0.1", usual))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _command() -> str:
    beside_python = Path(sys.executable).with_name("relaygate")
    if shutil.which("relaygate") or not beside_python.exists():
        return "relaygate"
    return shlex.quote(str(beside_python))


def _gauge(gateway: Gateway) -> str:
    program = gateway.program

    def value(name: str) -> float:
        return float(program.image.value(program.namespace.require(name)))

    if not program.image.is_good(program.namespace.require("io.level")):
        cause = gateway.health("modbus io").last_error or "not read yet"
        return f"level  bad, last {value('io.level'):.0f} cm: {cause}"
    filled = round(GAUGE_WIDTH * value("level") / DEPTH_CM)
    return (
        f"level {value('level'):4.0f} cm [{'#' * filled:.<{GAUGE_WIDTH}}]"
        f"  start at {value('start_at'):.0f}"
        f"  pump {'ON ' if value('pump') else 'off'}"
        f"  flow {value('io.flow'):4.1f} l/s"
        f"  starts {value('starts'):.0f}" + ("  ALARM" if value("alarm") else "")
    )
