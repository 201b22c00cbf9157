"""BACnet peers on loopback: rusty-bacnet as the BMS, and a socket that sends any bytes."""

import asyncio
import re
import select
import socket
from contextlib import suppress
from pathlib import Path

import pytest
from rusty_bacnet import (
    BacnetAbortError,
    BACnetClient,
    BacnetProtocolError,
    BacnetTimeoutError,
    ErrorCode,
    ObjectIdentifier,
    ObjectType,
    PropertyIdentifier,
    PropertyValue,
)

from tests.support.processes import free_port
from tests.support.waiting import PATIENCE_S, until

LOOPBACK_BROADCAST = "127.255.255.255"
TYPES = {"AI": 0, "AO": 1, "AV": 2, "BI": 3, "BO": 4, "BV": 5, "DEV": 8}
TYPES |= {"MSI": 13, "MSO": 14, "MSV": 19}
WHO_IS = "1008"
BAUD = 115200


def oid(label):
    prefix, instance = re.fullmatch(r"(\D+)(\d+)", label).groups()
    return ObjectIdentifier(ObjectType.from_raw(TYPES[prefix]), int(instance))


def prop(name):
    return getattr(PropertyIdentifier, name.upper())


def typed(label, value):
    """`value` in the type of the object's Present_Value."""
    if isinstance(value, PropertyValue):
        return value
    if value is None:
        return PropertyValue.null()
    make = {"A": PropertyValue.real, "B": PropertyValue.enumerated, "M": PropertyValue.unsigned}
    return make[label[0]](value)


def ip_client(host="127.0.0.1", port=None, **options):
    return BACnetClient(
        interface=host,
        port=port or free_port(),
        broadcast_address=LOOPBACK_BROADCAST,
        share_port_by_address=True,
        **options,
    )


def mstp(ptys):
    return f"mstp: {{port: {ptys.near}, baud: {BAUD}, mac: 2, max_master: 3, max_info_frames: 4}}"


def mstp_client(ptys):
    return BACnetClient(
        interface="127.0.0.1",
        broadcast_address=LOOPBACK_BROADCAST,
        transport="mstp",
        serial_port=str(ptys.far),
        mstp_baud=BAUD,
        mstp_mac=1,
        mstp_max_master=3,
        apdu_timeout_ms=2000,
    )


def with_ip(site, port):
    return site.replace("IP", f'ip: {{address: "127.0.0.1:{port}"}}')


def large_site(links):
    """The relay's 250 binary and 250 analog values. BV1 and AV1 are driven."""
    objects = ", ".join(f"AV{n}: AF{n}, BV{n}: F{n}" for n in range(1, 251))
    return f"""
        points: {{AF1: {{from: AI1}}, F1: {{from: I1}}}}
        bacnet: {{device: 1234, allow_write: true, {links}, objects: {{{objects}}}}}
    """


def children_of(parent):
    """{"device" or "mstp": its process id}"""
    found = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if int((folder / "stat").read_text().rpartition(")")[2].split()[1]) == parent:
                words = (folder / "cmdline").read_text().rstrip("\0")
                if "relaygate.adapters.bacnet." in words:
                    found[words.rpartition(".")[2]] = int(folder.name)
    return found


async def refusal(request):
    """The name of the error code that `request` is answered with."""
    with pytest.raises(BacnetProtocolError) as caught:
        await request
    code = ErrorCode.from_raw(caught.value.error_code)
    return next(name.lower() for name in dir(ErrorCode) if getattr(ErrorCode, name) == code)


class Bms:
    """rusty-bacnet, talking to one device. `tries` is for a line that loses requests."""

    def __init__(self, client, address, tries=1):
        self.client = client
        self.address = address
        self.heard = []
        self.tries = tries
        self._listener = None

    async def call(self, service, *arguments, **options):
        for tries_left in reversed(range(self.tries)):
            try:
                return await getattr(self.client, service)(self.address, *arguments, **options)
            except (BacnetTimeoutError, BacnetAbortError):  # It aborts when a segment is late.
                if not tries_left:
                    raise
        return None

    async def read(self, label, name="present_value", index=None):
        return (await self.call("read_property", oid(label), prop(name), index)).value

    async def read_all(self, label, name="all"):
        """The values, by property."""
        (found,) = await self.call("read_property_multiple", [(oid(label), [(prop(name), None)])])
        assert [each for each in found["results"] if each["error"]] == []
        return {each["property_id"]: each["value"] for each in found["results"]}

    async def bits(self, label, name):
        """The numbers of the bits that are set."""
        data = (await self.read(label, name))["data"]
        return {n for n in range(len(data) * 8) if data[n // 8] & 0x80 >> n % 8}

    async def write(self, label, value, priority=None, name="present_value"):
        await self.call("write_property", oid(label), prop(name), typed(label, value), priority)

    async def out_of_service(self, label, is_out):
        await self.write(label, PropertyValue.boolean(is_out), name="out_of_service")

    async def shows(self, label, value, name="present_value", index=None):
        async def does():
            return await self.read(label, name, index) == value

        await until(does, f"{label}'s {name} to be {value}")

    async def discover(self, instance=1234):
        async def found():
            await self.client.who_is_directed(self.address)
            await asyncio.sleep(0.2)  # Only spaces the questions.
            return await self.client.get_device(instance)

        return await until(found, "the I-Am")

    async def listen(self):
        if not self._listener:
            self._listener = asyncio.create_task(
                self._listen(await self.client.cov_notifications())
            )

    async def subscribe(self, label, *, process=1, confirmed=False, lifetime=None):
        await self.listen()
        await self.call("subscribe_cov", process, oid(label), confirmed, lifetime)

    def notified(self, label, name="present_value"):
        return [
            entry["value"].value
            for notification in self.heard
            if notification.monitored_object_identifier == oid(label)
            for entry in notification.values
            if entry["property_id"] == prop(name)
        ]

    def close(self):
        if self._listener:
            self._listener.cancel()

    async def _listen(self, notifications):
        async for notification in notifications:
            self.heard.append(notification)


async def commission(bms, gateway):
    """What a BMS does with `large_site`."""
    await bms.discover()
    listed = await bms.read("DEV1234", "object_list")
    labels = [f"{prefix}{n}" for prefix in ("AV", "BV") for n in range(1, 251)]
    assert listed == [oid(label) for label in ["DEV1234", *labels]]
    assert await bms.read("DEV1234", "object_list", 0) == 501
    assert await bms.read("DEV1234", "object_list", 501) == oid("BV250")
    wanted = [(oid(label), [(prop("object_name"), None)]) for label in labels[200:300]]
    found = await bms.call("read_property_multiple", wanted)
    names = [each["results"][0]["value"].value for each in found]
    assert names == [f"AF{n}" for n in range(201, 251)] + [f"F{n}" for n in range(1, 51)]
    for label in ("DEV1234", "AV2", "BV2"):
        assert prop("object_name") in await bms.read_all(label)

    await gateway.set("AF250", -7)
    await bms.shows("AV250", -7)
    await bms.write("AV2", 80, 8)
    await bms.write("AV2", 16, 16)
    assert (await bms.read("AV2"), gateway.value("AF2")) == (80, 80)
    await bms.write("AV2", None, 8)
    assert (await bms.read("AV2"), gateway.value("AF2")) == (16, 16)
    await bms.write("AV2", None)
    assert gateway.value("AF2") == 0
    await bms.write("BV2", 1, 1)
    assert gateway.value("F2") is True

    assert await refusal(bms.write("BV1", 1)) == "write_access_denied"
    assert await refusal(bms.write("AV2", 40000)) == "value_out_of_range"
    assert await refusal(bms.read("AV251")) == "unknown_object"
    name = PropertyValue.character_string("other")
    assert await refusal(bms.write("DEV1234", name, name="vendor_name")) == "write_access_denied"
    writes = [(oid(av), [(prop("present_value"), typed(av, 5), 9, None)]) for av in ("AV3", "AV1")]
    assert await refusal(bms.call("write_property_multiple", writes)) == "write_access_denied"
    assert gateway.value("AF3") == 5


class RawPeer:
    """A UDP socket. APDUs are in hex."""

    def __init__(self, device_port, host="127.0.0.1", port=0):
        self.device = "127.0.0.1", device_port
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, port != 0)
        self.socket.setblocking(False)
        self.socket.bind((host, port))

    def send(self, apdu, *, to=None, npci="0100", function=None):
        npdu = bytes.fromhex(npci + apdu)
        bvlc = bytes([0x81, (0x0B if to else 0x0A) if function is None else function]) + (
            len(npdu) + 4
        ).to_bytes(2)
        self.socket.sendto(bvlc + npdu, (to, self.device[1]) if to else self.device)

    async def datagram(self):
        async with asyncio.timeout(PATIENCE_S):
            return await asyncio.get_running_loop().sock_recv(self.socket, 2048)

    async def sender(self):
        """The host that the next datagram comes from."""
        async with asyncio.timeout(PATIENCE_S):
            return (await asyncio.get_running_loop().sock_recvfrom(self.socket, 2048))[1][0]

    async def receive(self):
        return (await self.datagram())[6:].hex()

    async def ask(self, apdu):
        self.send(apdu)
        return await self.receive()

    def ask_blocking(self, apdu):
        """The event loop stands still meanwhile, and with it a gateway in this process."""
        self.send(apdu)
        assert select.select([self.socket], [], [], PATIENCE_S)[0]
        return self.socket.recv(2048)[6:].hex()

    async def is_quiet(self):
        """Whether nothing comes before the answer to a later request. Any device rejects this."""
        return await self.ask("0005ee7f") == "60ee09"
