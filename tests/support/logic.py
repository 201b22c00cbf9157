"""A program whose device is played by the test, scan by scan."""

import json
from pathlib import Path

from tests.support.sites import site_from

POINTS = {
    "level": {"table": "input", "address": 0},
    "flow": {"table": "input", "address": 1, "fallback": 7},
    "full": {"table": "discrete", "address": 0},
    "float": {"table": "discrete", "address": 1},
}
MODBUS = {"devices": {"io": {"url": "tcp://127.0.0.1", "points": POINTS}}}


class Rig:
    """`text` is YAML or JSON. The device `io` is added unless it has a `modbus` section."""

    def __init__(self, text, path=Path("site.yaml"), **inputs):
        if text.startswith("{"):
            text = json.dumps({**json.loads(text), "modbus": MODBUS})
        elif "modbus:" not in text:
            text += f"\nmodbus: {json.dumps(MODBUS)}"
        self.program = site_from(text, path).program
        self.image = self.program.image
        self.set(**inputs)

    def point(self, name):
        return self.program.namespace.require(name)

    def set(self, **inputs):
        for name, value in inputs.items():
            self.program.store(self.point(name), value)
        self.scan()

    def feed(self, name, value):
        self.image.feed([(self.point(name).slot, value)])
        self.scan(3)

    def scan(self, count=1):
        for _ in range(count):
            self.program.scan(10, 0)

    def held(self):
        self.program.waiting.update()
        return self.program.waiting.held

    def __getitem__(self, name):
        point = self.point(name)
        if self.image.is_unread(point):
            return "unread"
        return self.image.value(point), "good" if self.image.is_good(point) else "bad"
