import os
import re
import shlex

import aiohttp

from tests.support.processes import RELAYGATE, Child, run_program
from tests.support.waiting import until


async def test_the_commands_that_the_demo_prints_work(tmp_path):
    demo = Child(tmp_path / "demo.log")
    await demo.spawn(RELAYGATE, "demo", "--any-ports")
    try:
        await until(lambda: "pump ON" in demo.log and "sms modem:" in demo.log)
        site = re.search("export RELAYGATE_SITE=(.*)", demo.log)[1]
        lines = re.findall(
            r"^  (\S*(?:relaygate|python\S*|mosquitto_pub|mbpoll) .*)", demo.log, re.M
        )
        assert len(lines) == 13
        await until(lambda: "web: serves" in demo.log)
        url, token = re.search(r"(http://\S+)/#token=(\S+)", demo.log).groups()
        async with aiohttp.request("POST", f"{url}/api/login", json={"token": token}) as reply:
            assert (await reply.json())["role"] == "admin"
        for line in lines:
            if line.endswith("text OK"):
                await until(lambda: "+447700900123 gets: Pump stopped" in demo.log)
            if "io.hang" in line:
                await until(lambda: "acknowledged by sms duty" in demo.log)
                line = line.replace("15", "8")
            words = shlex.split(line, comments=True)
            status, output = await run_program(*words, env={**os.environ, "RELAYGATE_SITE": site})
            assert status == 0, output
        await until(lambda: "acknowledged by sms duty" in demo.log and "start at 700" in demo.log)
        await until(lambda: re.search(r"level  bad, last \d+ cm: no reply", demo.log))
        await until(lambda: "modbus io: recovered" in demo.log)
        assert "bacnet ip: listening" in demo.log
        assert await demo.terminate() == 0
        assert not re.search("Traceback| error ", demo.log)
    finally:
        await demo.kill()
        print(demo.log)
