"""What the devices on one line ask of it, as far as the site file tells."""

from collections import defaultdict
from collections.abc import Iterable

from relaygate.adapters.modbus.polling.fields import DevicePlan
from relaygate.adapters.modbus.polling.reads import Read, plan_reads
from relaygate.adapters.modbus.ports import Port
from relaygate.adapters.modbus.wire.line import character_s, frame_gap_s, line_of
from relaygate.config.scalars import format_duration

ANSWER_S = 0.015
"""What a quick device takes before it starts to reply."""
_REQUEST_BYTES, _REPLY_BYTES = 8, 5


def check_lines(devices: Iterable[DevicePlan]) -> None:
    """It also gives each device its `line_round_s` and `line_reads`."""
    lines: defaultdict[Port, list[DevicePlan]] = defaultdict(list)
    for device in devices:
        lines[device.port].append(device)
    for port, sharing in lines.items():
        _check_unit_ids(sharing)
        _check_load(port, sharing)


def _check_unit_ids(devices: list[DevicePlan]) -> None:
    owners: dict[int, DevicePlan] = {}
    for device in devices:
        unit = device.settings.unit_id
        first = owners.setdefault(unit, device)
        # With `enable` on both, they may be two devices of which only one is fitted.
        if first is not device and not (first.enable and device.enable):
            message = f"{first.name} has the unit id {unit} on {device.settings.url.where} too"
            fix = "give each device its own unit_id, unless both entries mean the same device"
            (device.place / "unit_id").warn(message, fix)


def _check_load(port: Port, devices: list[DevicePlan]) -> None:
    reads = [plan_reads(device) for device in devices]
    rounds_s = list(map(_round_s, devices, reads))
    round_s, line_reads = sum(rounds_s), sum(map(len, reads))
    load = 0.0
    for device, own_s in zip(devices, rounds_s, strict=True):
        device.line_round_s, device.line_reads = round_s, line_reads
        load += own_s / (device.settings.poll / 1000)
    if load > 1 and port.endpoint.path:
        quickest = min(devices, key=lambda device: device.settings.poll)
        message = (
            f"a round of the devices on {line_of(port)} needs about {round_s:.3g} s, "
            f"but {quickest.name} is polled every {format_duration(quickest.settings.poll)}"
        )
        fix = "poll less often, read fewer registers, or use a higher baud rate"
        (quickest.place / "poll").warn(message, fix)


def _round_s(device: DevicePlan, reads: list[Read]) -> float:
    port, pause_s = device.port, device.settings.workarounds.pause / 1000
    if not port.endpoint.path:
        return pause_s * len(reads)
    sizes = [_REQUEST_BYTES + _REPLY_BYTES + read.reply_bytes for read in reads]
    byte_s = character_s(port) * (2 if device.settings.url.framing == "ascii" else 1)
    silence_s = frame_gap_s(port) + ANSWER_S + max(pause_s, frame_gap_s(port))
    return sum(sizes) * byte_s + len(sizes) * silence_s
