"""Recorded BACnet traffic, and what tshark makes of it."""

import asyncio
import struct

from tests.support.processes import peer_program
from tests.support.ptys import PtyPair
from tests.support.waiting import until

RAW_IPV4, MSTP = 228, 165
FAULTS = "_ws.malformed or _ws.expert.severity >= warning or mstp.checksum.status == 0"


def as_ip_packet(data, is_reply=True):
    hosts = [b"\x7f\0\0\1", b"\x7f\0\0\2"][:: -1 if is_reply else 1]
    ip = struct.pack(">BBHIBBH4s4s", 0x45, 0, 28 + len(data), 0, 64, 17, 0, *hosts)
    return ip + struct.pack(">4H", 47808, 47808, 8 + len(data), 0) + data


class UdpTap(asyncio.DatagramProtocol):
    """Stands between one client and a device."""

    def __init__(self, device_port):
        self.packets = []
        self._device, self._client = ("127.0.0.1", device_port), None

    def connection_made(self, transport):
        self.transport = transport
        self.address = "{}:{}".format(*transport.get_extra_info("sockname"))

    def datagram_received(self, data, sender):
        is_reply = sender == self._device
        self._client = self._client if is_reply else sender
        self.packets.append(as_ip_packet(data, is_reply))
        self.transport.sendto(data, self._client if is_reply else self._device)


class TappedPtys(PtyPair):
    async def plug(self):
        self._dumps = [self.log_file.with_suffix(end) for end in (".near", ".far")]
        ends = [f"pty,raw,echo=0,link={path}" for path in (self.near, self.far)]
        await self.spawn(peer_program("socat"), "-r", self._dumps[0], "-R", self._dumps[1], *ends)
        await until(lambda: self.near.exists() and self.far.exists(), "the ptys")

    def frames(self):
        """Cut by their length fields alone. Between them, only a pad byte may stand."""
        frames = []
        for dump in self._dumps:
            data, at = dump.read_bytes(), 0
            while at + 8 <= len(data):
                assert data[at : at + 2] == b"\x55\xff"
                length = int.from_bytes(data[at + 5 : at + 7])
                end = at + 8 + (length + 2 if length else 0)
                frames += [data[at:end]] if end <= len(data) else []
                at = end + (data[end : end + 1] == b"\xff")
        return frames


async def tshark(folder, link_type, packets, shown):
    """The summary line of each packet that passes the display filter `shown`."""
    file = folder / "traffic.pcap"
    records = [struct.pack("<4I", n, 0, len(p), len(p)) + p for n, p in enumerate(packets)]
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)
    file.write_bytes(header + b"".join(records))
    command = peer_program("tshark"), "-n", "-r", str(file), "-Y", shown
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdout=pipe, stderr=pipe)
    output, errors = await process.communicate()
    assert process.returncode == 0, errors
    return output.decode().splitlines()
