"""The commands that talk to a running gateway."""

import json
import sys
import time
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from relaygate.config.problems import Invalid
from relaygate.config.scalars import format_duration, parse_duration, try_number
from relaygate.gateway.commands import FAILED, FINE, Failure, options
from relaygate.gateway.control.client import NotRunning, ask, replies

RELOAD_TIMEOUT_S = 300.0
SETTLING_S = 0.3
"""Long enough for a new listener to find its port taken."""


def add_status(parser: ArgumentParser) -> None:
    _add_target(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def do_status(arguments: Namespace) -> int:
    """It fails only if the scan doesn't run: a lost device is no reason to restart a container."""
    status = _ask(arguments, "status")
    if arguments.json:
        print(json.dumps(status))
    else:
        scan = status["scan"]
        print(f"{status['name']} is {status['state']}, at {status['time']}")
        print(
            f"{scan['scans']} scans, every {status['cycle_ms']} ms: the last took "
            f"{scan['last_ms']:.2f} ms, the longest {scan['longest_ms']:.2f} ms; "
            f"{scan['missed']} cycles missed, {scan['rested']} not needed"
        )
        for name, part in status["parts"].items():
            error = f": {part['last_error']}" if part["state"] == "failed" else ""
            counts = ", ".join(f"{what} {count}" for what, count in part["counters"].items())
            print(f"  {part['state']:<8} {name}{error}" + (f" ({counts})" if counts else ""))
            for work in part.get("work", ()):
                if work["waiting"] and (work["stalled"] or work["waiting"] > 1):
                    print(f"{'':11}{work['what']} waiting: {work['waiting']}, {_last_done(work)}")
            for warning in part.get("warnings", ()):
                print(f"{'':11}warning: {warning}")
        for force in status["forces"]:
            left = format_duration(-(-force["remaining_ms"] // 1000) * 1000)
            value = json.dumps(force["value"], ensure_ascii=False)
            print(f"  forced   {force['name']} = {value} by {force['origin']}, {left} left")
    return FINE if status["state"] == "running" else FAILED


def _last_done(work: dict[str, Any]) -> str:
    ago = work["done_s_ago"]
    return "none done yet" if ago is None else f"the last was done {ago:g} s ago"


def add_get(parser: ArgumentParser) -> None:
    meaning = "without any, all declared points and devices' points"
    parser.add_argument("points", metavar="POINT", nargs="*", help=meaning)
    add_status(parser)


def do_get(arguments: Namespace) -> int:
    points = _ask(arguments, "get", points=arguments.points)["points"]
    if arguments.json:
        print(json.dumps(points))
        return FINE
    for name, point in points.items():
        print(_reading(name, point))
    return FINE


def add_watch(parser: ArgumentParser) -> None:
    add_get(parser)


def do_watch(arguments: Namespace) -> int:
    data_dir = options.Options(arguments).data_dir
    try:
        for reply in replies(data_dir, "watch", None, points=arguments.points):
            lines = [f"{reply['time']} {_reading(*item)}" for item in reply["points"].items()]
            print(json.dumps(reply) if arguments.json else "\n".join(lines), flush=True)
    except NotRunning as error:
        raise Failure(str(error)) from None
    except KeyboardInterrupt:
        pass
    return FINE


def add_set(parser: ArgumentParser) -> None:
    parser.add_argument("point", metavar="POINT")
    parser.add_argument("value", metavar="VALUE")
    _add_target(parser)


def do_set(arguments: Namespace) -> int:
    unit = _ask(arguments, "set", point=arguments.point, value=arguments.value)["unit"]
    if unit == "ms" and try_number(arguments.value):
        print(f"taken as {arguments.value} ms; a unit, as in 30s, leaves no doubt", file=sys.stderr)
    return FINE


def add_force(parser: ArgumentParser) -> None:
    add_set(parser)
    meaning = "when the force ends by itself (10min; at most 24h)"
    parser.add_argument("--for", dest="duration", metavar="TIME", default="10min", help=meaning)


def do_force(arguments: Namespace) -> int:
    millis = parse_duration(arguments.duration)
    _ask(arguments, "force", point=arguments.point, value=arguments.value, for_ms=millis)
    return FINE


def add_release(parser: ArgumentParser) -> None:
    chosen = parser.add_mutually_exclusive_group(required=True)
    chosen.add_argument("points", metavar="POINT", nargs="*", default=[])
    chosen.add_argument("--all", action="store_true", help="end every force")
    meaning = "release only this BACnet priority, 1 to 16"
    parser.add_argument("--priority", type=int, choices=range(1, 17), metavar="N", help=meaning)
    _add_target(parser)


def do_release(arguments: Namespace) -> int:
    if arguments.all and arguments.priority:
        raise Invalid("--all ends forces, which have no priority", "name the points")
    details = {"points": arguments.points, "all": arguments.all, "priority": arguments.priority}
    for name, priorities in _ask(arguments, "release", **details).get("holds", {}).items():
        if priorities:
            print(f"released {name} at priority {', '.join(map(str, priorities))}")
    return FINE


def add_reload(parser: ArgumentParser) -> None:
    _add_target(parser)


def do_reload(arguments: Namespace) -> int:
    before = _ask(arguments, "status")["parts"]
    for warning in _ask(arguments, "reload", timeout_s=RELOAD_TIMEOUT_S)["warnings"]:
        print(warning, file=sys.stderr)
    print("reloaded", flush=True)
    time.sleep(SETTLING_S)
    with suppress(Failure):
        for name, part in _ask(arguments, "status")["parts"].items():
            if part["state"] == "failed" != before.get(name, {}).get("state"):
                print(f"but {name} has failed: {part['last_error']}", file=sys.stderr)
    return FINE


def add_ack(parser: ArgumentParser) -> None:
    meaning = "the name of its block; without any, the alarms are only listed"
    parser.add_argument("alarms", metavar="ALARM", nargs="*", help=meaning)
    parser.add_argument("--all", action="store_true", help="acknowledge every open alarm")
    add_status(parser)


def do_ack(arguments: Namespace) -> int:
    alarms = _ask(arguments, "ack", alarms=arguments.alarms, all=arguments.all)["alarms"]
    if arguments.json:
        print(json.dumps(alarms))
        return FINE
    for alarm in alarms:
        line = f"{alarm['name']} is {alarm['state']}"
        if alarm["state"] == "acknowledged":
            line += f" by {alarm['acknowledged_by']}"
        if alarm["state"] != "idle":
            line += f": {json.dumps(alarm['text'], ensure_ascii=False)}"
        print(line)
    if not alarms:
        print("the site has no alarms")
    return FINE


def _reading(name: str, point: dict[str, Any]) -> str:
    shown = f"{json.dumps(point['value'], ensure_ascii=False)} {point['unit']}".strip()
    if point["value"] is None:
        shown = "(not read yet)"
    elif not point["good"]:
        shown += " (bad)"
    if "held_at" in point:
        shown += f" (held at priority {point['held_at']})"
    return f"{name} = {shown}" + (" (forced)" if point.get("forced") else "")


def _add_target(parser: ArgumentParser) -> None:
    parser.add_argument("--site", type=Path, help=options.SITE_HELP)
    options.add_data_dir(parser)


def _ask(arguments: Namespace, command: str, **details: Any) -> dict[str, Any]:
    try:
        return ask(options.Options(arguments).data_dir, command, **details)
    except NotRunning as error:
        raise Failure(str(error)) from None
