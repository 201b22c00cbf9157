"""A site with every adapter on, and all the peers that it talks to."""

import os
import subprocess
import sys
import tempfile
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from aiohttp import ClientSession

from relaygate.adapters.threads import in_own_thread
from relaygate.gateway.control.client import NotRunning, ask
from relaygate.gateway.web.accounts import Accounts
from tests.support.gateways import Installed
from tests.support.mail_server import MailServer
from tests.support.modbus_device import ModbusDevice
from tests.support.modbus_peers import DeviceOn
from tests.support.modems import BACKUP, DUTY, plugged_modem
from tests.support.mosquitto import Mosquitto
from tests.support.processes import free_port, peer_program
from tests.support.ptys import PtyPair
from tests.support.tcp_link import TcpLink

WAYS_IN = ("command", "modbus", "mqtt", "bacnet", "mstp", "sms", "web")
MSTP_BAUD = 115_200
DISK_MB = 32
_ISOLATED = "CAMPAIGN_IS_ISOLATED"


def isolate():
    """Start again in namespaces of our own: a network with only loopback, and a disk to fill."""
    if _ISOLATED not in os.environ:
        namespaces = peer_program("unshare"), "--map-root-user", "--net", "--mount"
        os.execve(namespaces[0], [*namespaces, *sys.orig_argv], {**os.environ, _ISOLATED: "1"})
    subprocess.run([peer_program("ip"), "link", "set", "lo", "up"], check=True)


class World:
    def __init__(self, folder):
        self.folder = folder
        self.gateway = Installed(folder)
        self.broker = Mosquitto(folder)
        self.device = ModbusDevice()
        self.meter_line, self.mstp_line = PtyPair(folder, "rs485"), PtyPair(folder, "mstp")
        self.meter = DeviceOn("rtu", self.meter_line)
        self.mail_server = MailServer(folder)
        self.modem = plugged_modem(folder)
        self.broker_link, self.device_link = TcpLink(self.broker.port), TcpLink(self.device.port)
        self.modbus_port, self.bacnet_port, self.bms_port = (free_port() for _ in range(3))
        self.web_port, self.token = free_port(), ""

    async def start_broker(self):
        """It keeps sessions and messages through a restart, so that a subscriber misses none."""
        await self.broker.start(
            "allow_anonymous true\nmax_queued_messages 0\n"
            f"persistence true\npersistence_location {self.folder}/"
        )

    async def ask(self, command, **arguments):
        """None if the gateway does not answer."""
        try:
            return await in_own_thread(lambda: ask(self.gateway.data_dir, command, **arguments))
        except NotRunning:
            return None

    def browser(self):
        login = {"Authorization": f"Bearer {self.token}"}
        return ClientSession(
            f"http://127.0.0.1:{self.web_port}", headers=login, raise_for_status=True
        )

    def site(self, more_devices=""):
        written = "".join(
            f"\n  by_{way}: {{initial: 0, writable: true, retain: true}}" for way in WAYS_IN
        )
        return f"""
name: plant
points:{written}
  Q1: {{from: blink}}
blocks:
  blink: {{type: pulse_generator, en: hi, th: 300ms, tl: 300ms}}
  hours: {{type: hours_counter, en: Q1, retain: true}}
  log: {{type: memory_write, trg: io.fault, file: LOG.TXT, points: [io.level], size: 1000}}
  alarm:
    type: message_output
    trg: io.fault
    text: "Fault at {{io.level}}"
    to: [backup]
    via: [sms, email]
    settle: 0s
    confirm: {{keyword: OK, within: 24h}}
modbus:
  devices:
    io:
      url: tcp://127.0.0.1:{self.device_link.port}
      poll: 100ms
      timeout: 250ms
      points:
        level: {{table: input, address: 0}}
        fault: {{table: discrete, address: 0}}
        pump: {{table: coil, address: 0, from: Q1, safe: false}}
        count: {{table: holding, address: 0, type: uint32, from: by_command}}
    meter:
      url: {self.meter.url}?baud=115200
      poll: 200ms
      timeout: 250ms
      points: {{flow: {{table: input, address: 0}}}}
    {more_devices}
  servers:
    - url: tcp://127.0.0.1:{self.modbus_port}
      allow_write: true
      points: {{by_modbus: {{table: holding, address: 9000, type: uint32}}}}
mqtt:
  url: mqtt://127.0.0.1:{self.broker_link.port}
  keepalive: 2s
  timeout: 1s
  allow_write: true
  point_topics: {not more_devices}
bacnet:
  device: 1234
  ip: {{address: "127.0.0.1:{self.bacnet_port}"}}
  mstp: {{port: {self.mstp_line.near}, baud: {MSTP_BAUD}, mac: 2, max_master: 3}}
  allow_write: true
  objects: {{AV1: by_bacnet, AV2: by_mstp, AI1: io.level, BV1: Q1}}
contacts:
  duty: {{phone: {DUTY}, control: true}}
  backup: {{phone: {BACKUP}, email: backup@example.org}}
sms: {{port: modem, poll: 1s, timeout: 1s, daily_limit: 100000}}
email:
  url: smtp://127.0.0.1:{self.mail_server.port}
  sender: plant@example.org
  tls: none
  retry: 2s
history: {{include: [io.*, by_*], commit_interval: 1s, max_size: 1MB}}
web: {{listen: {self.web_port}}}
"""


@asynccontextmanager
async def world(has_small_disk=True):
    """For a small disk, call `isolate` first. The gateway is not started."""
    async with AsyncExitStack() as stack:
        made = World(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        disk = made.gateway.data_dir
        disk.mkdir()
        if has_small_disk:
            _run("mount", "-t", "tmpfs", "-o", f"size={DISK_MB}m", "tmpfs", disk)
            stack.callback(_run, "umount", "--lazy", disk)
        made.token = Accounts(disk).add_token("campaign", "operator")
        for line in (made.meter_line, made.mstp_line):
            stack.push_async_callback(line.unplug)
            await line.plug()
        stack.push_async_callback(made.broker.close)
        await made.start_broker()
        for device in (made.device, made.meter):
            stack.push_async_callback(device.stop)
            await device.start()
        await made.mail_server.start(tls="none")
        for link in (made.broker_link, made.device_link):
            await stack.enter_async_context(link)
        stack.push_async_callback(made.gateway.kill)
        made.gateway.site_file.write_text(made.site())
        yield made


def _run(program, *arguments):
    subprocess.run([peer_program(program), *arguments], check=True)
