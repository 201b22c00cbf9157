"""Those who use the gateway all the while, and what it has promised each of them."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from paho.mqtt.client import CallbackAPIVersion, Client
from pymodbus.client import AsyncModbusTcpClient
from rusty_bacnet import BACnetClient

from campaign.world import MSTP_BAUD, WAYS_IN
from tests.support.bacnet import LOOPBACK_BROADCAST, Bms, ip_client
from tests.support.modems import DUTY
from tests.support.waiting import until

PREFIX = "relaygate/plant"
ANSWER_S = 2.0


class Dashboard:
    """A paho client whose session the broker keeps. It notes every `data` message."""

    def __init__(self, port):
        self.payloads = {}
        """By `seq`: the different payloads that have come with it."""
        self.values = {}
        self.replies = asyncio.Queue()
        self.is_subscribed = False
        loop = asyncio.get_running_loop()
        self.client = client = Client(CallbackAPIVersion.VERSION2, "dashboard", clean_session=False)
        client.reconnect_delay_set(1, 1)
        topics = [(f"{PREFIX}/{end}", 1) for end in ("data", "reply")]
        client.on_connect = lambda *_: client.subscribe(topics)
        client.on_subscribe = lambda *_: setattr(self, "is_subscribed", True)
        client.on_message = lambda _, __, message: loop.call_soon_threadsafe(self._take, message)
        client.connect("127.0.0.1", port)
        client.loop_start()

    def _take(self, message):
        content = json.loads(message.payload)
        if "ok" in content:
            self.replies.put_nowait(content)
            return
        self.values.update(content["values"])
        if content["seq"] is not None:  # Without a disk, messages go out unnumbered.
            self.payloads.setdefault(content["seq"], set()).add(hash(message.payload))


class Users:
    """Each way in counts up a retained point of its own."""

    def __init__(self, world, pause_s):
        self.world = world
        self.dashboard = Dashboard(world.broker.port)
        self.sent = dict.fromkeys(WAYS_IN, 0)
        self.acknowledged = dict.fromkeys(WAYS_IN, 0)
        self.successes = dict.fromkeys(WAYS_IN, 0)
        self.may_write = asyncio.Event()
        self._pause_s = pause_s

    async def keep_writing(self, way):
        while True:
            # Whatever a client makes of a gateway that is gone, it starts afresh.
            with suppress(Exception):
                async with getattr(self, f"_by_{way}")() as write:
                    await self._count_up(way, write)
            await asyncio.sleep(0.2)

    async def move_the_plant(self):
        device, meter = self.world.device, self.world.meter
        while True:
            device.input[0] = meter.input[0] = (device.input[0] + 1) % 60_000
            for record in (device.requests, device.writes, meter.requests):
                record.clear()
            await asyncio.sleep(0.05)

    async def _count_up(self, way, write):
        while await self.may_write.wait():
            self.sent[way] = value = self.sent[way] + 1
            async with asyncio.timeout(ANSWER_S):
                if await write(value):
                    self.acknowledged[way] = value
                    self.successes[way] += 1
            await asyncio.sleep(self._pause_s)

    @asynccontextmanager
    async def _by_command(self):
        async def write(value):
            return await self.world.ask("set", point="by_command", value=value) is not None

        yield write

    @asynccontextmanager
    async def _by_modbus(self):
        async def write(value):
            return not (await hmi.write_registers(9000, list(divmod(value, 0x10000)))).isError()

        port = self.world.modbus_port
        async with AsyncModbusTcpClient("127.0.0.1", port=port, reconnect_delay=0) as hmi:
            yield write

    @asynccontextmanager
    async def _by_mqtt(self):
        """A reply doesn't name its value, so only one that the data confirms is believed."""
        dashboard = self.dashboard

        async def write(value):
            while not dashboard.replies.empty():
                dashboard.replies.get_nowait()
            dashboard.client.publish(f"{PREFIX}/points/by_mqtt/set", str(value))
            reply = await dashboard.replies.get()
            await until(lambda: dashboard.values.get("by_mqtt") == value)
            return reply["ok"] and dashboard.replies.empty()

        yield write

    @asynccontextmanager
    async def _by_web(self):
        async def write(value):
            async with browser.put("/api/points/by_web", json={"value": value}) as reply:
                return reply.ok

        async with self.world.browser() as browser:
            yield write

    def _by_bacnet(self):
        client = ip_client(port=self.world.bms_port, apdu_timeout_ms=5000)
        return _bms(client, f"127.0.0.1:{self.world.bacnet_port}", "AV1")

    def _by_mstp(self):
        client = BACnetClient(
            interface="127.0.0.1",
            broadcast_address=LOOPBACK_BROADCAST,
            transport="mstp",
            serial_port=str(self.world.mstp_line.far),
            mstp_baud=MSTP_BAUD,
            mstp_mac=1,
            mstp_max_master=3,
            apdu_timeout_ms=5000,
        )
        return _bms(client, "2", "AV2")

    @asynccontextmanager
    async def _by_sms(self):
        modem = self.world.modem

        async def write(value):
            modem.text(DUTY, f"by_sms={value}")
            answer = f"OK: by_sms={value}"
            await until(lambda: answer in modem.texts_to(DUTY)[-5:])
            await asyncio.sleep(0.5)  # The network stamps texts a second apart.
            return True

        await until(lambda: modem.is_emptied or not modem.texts.can_delete)
        yield write


@asynccontextmanager
async def _bms(client, address, label):
    async def write(value):
        await bms.write(label, float(value), priority=8)
        return True

    async with client:
        bms = Bms(client, address)
        yield write


@asynccontextmanager
async def users_of(world, pause_s=0.05):
    users = Users(world, pause_s)
    async with AsyncExitStack() as stack:
        stack.callback(users.dashboard.client.loop_stop)
        await until(lambda: users.dashboard.is_subscribed)
        work = [users.move_the_plant(), *map(users.keep_writing, WAYS_IN)]
        tasks = list(map(asyncio.create_task, work))
        try:
            yield users
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=5)
