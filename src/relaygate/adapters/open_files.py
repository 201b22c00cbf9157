"""The limit on open files, which a site with a thousand devices meets."""

import resource
import socket
from contextlib import suppress

WANTED = 65_536
RESERVE = 64
"""Kept from devices, so that storage, the console and `relaygate status` go on working."""
SHORTAGE = "too many open files"
"""The kernel's own words too, by which the log knows to say it only once."""


def raise_limit() -> None:
    """The soft limit is low only for the sake of programs that use select()."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = WANTED if hard == resource.RLIM_INFINITY else min(WANTED, hard)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def outside_reserve(opened: socket.socket) -> socket.socket:
    """Close a new socket and raise `OSError` if it is one of the last that can be had."""
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    # The kernel gives out the lowest free number, so a high one means that those below are taken.
    if 2 * RESERVE < limit <= opened.fileno() + RESERVE:
        opened.close()
        fix = "raise it with LimitNOFILE, ulimits or ulimit -n"
        raise OSError(f"{SHORTAGE} for the limit of {limit:,}: {fix}")
    return opened
