name: well-1

points:
  level: {register: AI1, from: io.level, unit: cm}
  start_at: {initial: 800, min: 0, max: 1000, writable: true, retain: true}
  Q1: {from: high}

blocks:
  high: {type: analog_threshold, ax: level, on: start_at, off: 600}

modbus:
  devices:
    io:
      # Name it under /host/dev/serial/by-id, where a replug doesn't change its name.
      url: rtu:///host/dev/ttyUSB0
      points:
        level: {table: input, address: 0}
        pump: {table: coil, address: 0, from: Q1, safe: false}

mqtt: {url: "mqtt://127.0.0.1:1883"}

bacnet:
  device: 1001
  # Set it to this machine's address in the building's network.
  ip: {address: "${BACNET_ADDRESS:-127.0.0.1}"}
  objects: {AV1: level, BV1: Q1}

history:
web: {listen: "127.0.0.1:8080"}
