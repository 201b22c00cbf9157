# A sump with a level sensor, and a float switch for the day when the sensor fails.
name: sump-pump
points:
  trouble: {from: watch, description: The gateway cannot do all of its job}
blocks:
  high:  {type: analog_threshold, ax: io.level, on: 800, off: 600}
  # With `io.level.good`, the float decides both ways, so the pump also stops without the sensor.
  call:  {type: expression, expression: (high and io.level.good) or io.float}
  watch: {type: expression, expression: gateway.waiting > 0 or not gateway.ok}
modbus:
  devices:
    io:
      url: tcp://127.0.0.1:5020
      points:
        level: {table: input, address: 0, unit: mm}
        float: {table: discrete, address: 0}
        pump:  {table: coil, address: 0, from: call, safe: off}
