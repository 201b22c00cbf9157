# A pump that empties a well. `relaygate check` tells what is wrong with this file.
# For completion in an editor, run `relaygate schema > site.schema.json`, and make the first line
#   "# yaml-language-server: $schema=site.schema.json"
format: 1
name: my-site
timezone: UTC
cycle: 10ms

points:
  level:    {from: io.level, unit: cm}
  start_at: {type: int, initial: 800, min: 0, max: 1000, writable: true, retain: true}
  Q1:       {from: run_on}

blocks:
  high:   {type: analog_threshold, ax: level, on: start_at, off: 600}
  run_on: {type: off_delay, trg: high, r: F1, t: 30s}

modbus:
  devices:
    io:
      url: tcp://127.0.0.1:5020
      unit_id: 1
      poll: 200ms
      points:   # Addresses are as on the wire, from 0.
        level: {table: input, address: 0, type: uint16}
        relay: {table: coil, address: 0, from: Q1, safe: false}

mqtt:
  url: mqtt://127.0.0.1:1883
  allow_write: false   # true lets relaygate/my-site/points/start_at/set change the set-point

# For the console, take the marks off these lines and run `relaygate user add NAME --role admin`.
# web: {listen: "127.0.0.1:8080"}
# history: {deadband: 1%}
