# A motor starter written as a Xinje XG instruction list. Its terminals are on a Modbus I/O module,
# an HMI finds it at the XG's addresses, and the declared points go to MQTT.
name: star-delta
blocks:
  plc: {type: instruction_list, file: motor.il}

points:
  plc.X0:   {from: io.start}
  plc.X1:   {from: io.stop}
  plc.X2:   {from: io.overload}
  plc.Y0:   {description: Main contactor}
  plc.Y1:   {description: Star contactor}
  plc.Y2:   {description: Delta contactor}
  plc.M0:   {description: Start}
  plc.M1:   {description: Stop}
  plc.HM0:  {description: Overload}
  plc.HD0:  {description: Time in star in 0.1 s, initial: 50, min: 1, max: 300}
  plc.HCD0: {description: Starts}

modbus:
  devices:
    io:
      url: tcp://127.0.0.1:5020
      poll: 50ms
      points:
        start:    {table: discrete, address: 0}
        stop:     {table: discrete, address: 1}
        overload: {table: discrete, address: 2}
        main:     {table: coil, address: 0, from: plc.Y0, safe: false}
        star:     {table: coil, address: 1, from: plc.Y1, safe: false}
        delta:    {table: coil, address: 2, from: plc.Y2, safe: false}
        lamp:     {table: coil, address: 3, from: plc.Y3}
  servers:
    - {url: "tcp://127.0.0.1:5502", block: plc, allow_write: true}

mqtt:
  url: mqtt://127.0.0.1:1883
  allow_write: true
