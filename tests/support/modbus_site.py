"""Sites: one with a value in each class of register behind a server, and one that polls."""

RELAY = """
    points:
      I2: {from: hi}
      I16G: {from: hi}
      C3: {from: hi}
      AI1: {from: -5}
      AI13: {from: 13}
      AI164: {from: 164}
      Q1: {from: hi}
      AF4: {from: 44}
      limit: {register: AF9, min: 0, max: 100}
    blocks:
      count: {type: up_down_counter, cnt: F9, start: 70000, on: 1, number: 5, writable: [value]}
      gain: {type: analog_amplifier, ax: AI13, gain: 2, number: 7}
"""


def server(url, options="allow_write: true", rest=RELAY):
    return f"{rest}\n    modbus: {{servers: [{{url: '{url}', {options}}}]}}"


def on_tcp(port, *more, **named):
    return server(f"tcp://127.0.0.1:{port}", *more, **named)


def polling(url, *points, poll="20ms", timeout="2s", keys="unit_id: 1", rest=""):
    """A site that polls the device `io`."""
    device = f"url: '{url}', poll: {poll}, timeout: {timeout}, {keys}"
    return f"{rest}\nmodbus: {{devices: {{io: {{{device}, points: {{{', '.join(points)}}}}}}}}}"
