"""Gateways under test: in this process, or as the installed command."""

import json
from textwrap import dedent

from relaygate.adapters.contract import Origin
from relaygate.gateway.runtime import Gateway
from tests.support.processes import RELAYGATE, Child, run_program
from tests.support.waiting import until

TESTER = Origin("test", may_write=True)


class InProcess(Gateway):
    def __getattr__(self, name):
        """Tests also stand in for adapters, which use the host."""
        return getattr(self.host, name)

    async def change_to(self, text):
        self.site.path.write_text(dedent(text))
        await self.reload(TESTER)

    def value(self, name):
        return self.program.image.value(self.program.namespace.require(name))

    def is_good(self, name):
        return self.program.image.is_good(self.program.namespace.require(name))

    async def set(self, name, value):
        refusal = await self.write(TESTER, [(name, value)])
        assert refusal is None, refusal

    async def scans(self, count):
        target = self.cycle.statistics.scans + count
        await until(lambda: self.cycle.statistics.scans >= target)


class Installed(Child):
    def __init__(self, folder, command=RELAYGATE):
        super().__init__(folder / "gateway.log")
        self.command = command
        self.site_file = folder / "site.yaml"
        self.data_dir = folder / "site.data"

    async def start(self, text=None, *flags, **options):
        if text:
            self.site_file.write_text(dedent(text))
        await self.spawn(self.command, "run", self.site_file, *flags, **options)
        await until(self._answers, "the gateway to start")

    async def ask(self, *words):
        return await run_program(self.command, *words, "--site", self.site_file)

    async def get(self, name):
        status, output = await self.ask("get", name, "--json")
        assert status == 0, output
        return json.loads(output)[name]["value"]

    async def _answers(self):
        assert self.process.returncode is None, self.log
        return (self.data_dir / "control.sock").exists() and (await self.ask("status"))[0] == 0
