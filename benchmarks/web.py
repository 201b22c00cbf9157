"""How long each request keeps the scan waiting on a large site, and what an open page costs."""

import asyncio
import json
import socket
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time, thread_time

from benchmarks.programs import mixed_site
from relaygate.gateway.collector import freeze_site
from relaygate.gateway.runtime import Gateway
from relaygate.gateway.site import load_site
from relaygate.gateway.web.accounts import Accounts

POINTS = 60_000
BLOCKS = 20_000
TARGET_MS = 10
IDLE_S = 5
REQUESTS = {
    "The first search, which builds the index": "/api/points?q=p5+flow",
    "A search": "/api/points?q=p59",
    "A page of 200 points": "/api/points?limit=200",
    "The first sheet, which divides the program": "/api/diagram",
    "A trace": "/api/diagram?trace=b500",
    "The panel, with 1,000 rows": "/api/panel",
    "The list of 10,000 recorded points": "/api/history",
    "The history of a point that has none": "/api/history/p59999",
    "Status": "/api/status",
    "Metrics, with 60,000 points": "/metrics",
    "A stream of 2,000 points begins": "/api/stream",
}


async def _send(port, token, path, watched):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    body = json.dumps({"point": watched}) if path == "/api/stream" else ""
    writer.write(
        f"{'POST' if body else 'GET'} {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n"
        f"Authorization: Bearer {token}\r\nContent-Type: application/json\r\n"
        f"Content-Length: {len(body)}\r\n\r\n{body}".encode()
    )
    assert (b" 404 " if path.endswith("p59999") else b" 200 ") in await reader.readline()
    return reader, writer


async def _fetch(port, token, path):
    reader, writer = await _send(port, token, path, [f"p{n}" for n in range(2000)])
    values = 0
    while data := await reader.read(2**16):
        if path == "/api/stream" and (values := values + data.count(b"{")) > 2000:
            break
    writer.close()


async def _longest_turn_ms(request):
    """In the loop's own CPU time, so that other programs on the machine don't count."""
    task, longest = asyncio.create_task(request), 0.0
    while not task.done():
        before = thread_time()
        await asyncio.sleep(0)
        longest = max(longest, thread_time() - before)
    await task
    return longest * 1000


async def _cpu_percent():
    before = process_time()
    await asyncio.sleep(IDLE_S)
    return (process_time() - before) / IDLE_S * 100


async def _measure(folder):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    points = "".join(f"  p{n}: {{type: int, description: Flow {n}}}\n" for n in range(POINTS))
    # With so long a cycle, no scan falls into the measurement.
    rows = ", ".join(f"{{point: p{n}}}" for n in range(1000))
    text = (
        f"cycle: 1min\nweb: {{listen: {port}}}\npanel: {{forms: {{all: {{rows: [{rows}]}}}}}}\n"
        "history: {include: 'p1????', commit_interval: 1s}\n"
        f"points:\n{points}{mixed_site(BLOCKS)}"
    )
    (folder / "site.yaml").write_text(text)
    site = load_site(folder / "site.yaml")
    token = Accounts(folder / "data").add_token("bench", "viewer")
    async with Gateway(site, folder / "data").running() as gateway:
        freeze_site()
        print(f"web: {len(site.program.namespace.names):,} points, {BLOCKS:,} blocks")
        while await _cpu_percent() > 5:
            pass  # The history is storing its first samples.
        assert gateway.parts["web"].state == "ok"
        worst = 0.0
        for name, path in REQUESTS.items():
            start = perf_counter()
            held_ms = await _longest_turn_ms(_fetch(port, token, path))
            taken_ms = (perf_counter() - start) * 1000
            print(f"  {name}: {taken_ms:.0f} ms, at most {held_ms:.1f} ms at a time")
            worst = max(worst, held_ms)
        print(f"  CPU with no page open: {await _cpu_percent():.2f}%")
        _, writer = await _send(port, token, "/api/stream", [f"p{n}" for n in range(100)])
        print(f"  CPU with a page open: {await _cpu_percent():.2f}%")
        writer.close()
    return worst <= TARGET_MS


def measure():
    with TemporaryDirectory() as folder:
        return asyncio.run(_measure(Path(folder)))
