"""The floor: pymodbus and paho in a loop, with no features. `bare_loop DEVICE_PORT BROKER_PORT`"""

import json
import sys
import time

from paho.mqtt.client import CallbackAPIVersion, Client
from pymodbus.client import ModbusTcpClient

REGISTERS = 10_000
PER_REQUEST = 100


def main(device_port, broker_port):
    device = ModbusTcpClient("127.0.0.1", port=device_port)
    broker = Client(CallbackAPIVersion.VERSION2)
    broker.connect("127.0.0.1", broker_port)
    broker.loop_start()
    names = [f"d0.r{at}" for at in range(REGISTERS)]
    due = time.monotonic()
    while True:
        for at in range(0, REGISTERS, PER_REQUEST):
            registers = device.read_holding_registers(at, count=PER_REQUEST).registers
            values = dict(zip(names[at : at + PER_REQUEST], registers, strict=True))
            broker.publish("bare/data", json.dumps(values), qos=1)
        due += 1
        time.sleep(max(0, due - time.monotonic()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
