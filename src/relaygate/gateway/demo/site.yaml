# The demo's pump station. The demo fills in the ports.
format: 1
name: demo
cycle: 10ms

points:
  level:    {register: AI1, from: io.level, unit: cm}
  start_at: {type: int, initial: 800, min: 0, max: 1000, unit: cm, writable: true, retain: true}
  stop_at:  {type: int, initial: 600, min: 0, max: 1000, unit: cm, writable: true, retain: true}
  inhibit:  {register: F1, description: Holds the pump off}
  pump:     {register: Q1, from: run_on}
  starts:   {from: counter.value}
  alarm:    {from: tripped, description: The pump is told to run and does not}
  gateway.ok:

blocks:
  high:    {type: analog_threshold, ax: level, on: start_at, off: stop_at}
  steady:  {type: on_delay, trg: high, t: 1s}
  hand:    {type: softkey, mode: switch, writable: [status], description: Run the pump by hand}
  wanted:  {type: or, in: [steady, hand, C1]}
  run_on:  {type: off_delay, trg: wanted, r: inhibit, t: 2s}
  counter: {type: up_down_counter, cnt: io.running, r: clear, retain: true}
  clear:   {type: softkey, writable: [status], description: Clear the count of starts}
  idle:    {type: and, in: [pump, not io.running]}
  tripped: {type: on_delay, trg: idle, t: 2s}
  hours:   {type: hours_counter, en: io.running, mi: 500h, number: 1}
  pumped:  {type: expression, expression: previous pumped + io.flow / 100}   # litres, at 10 ms
  report:  {type: mqtt_publish, topic: plant/demo, interval: 5s, payload: '{"litres": {pumped:.0f}}'}
  totals:  {type: message_text, text: "{starts} starts\n{pumped:.0f} litres pumped\n{date} {time}"}
  warning:
    type: message_text
    en: tripped
    priority: 10
    ack: true
    text: "PUMP STOPPED\nsince {en_time}\nLevel {level} cm"
  call_out:
    type: message_output
    trg: tripped
    text: "Pump stopped, level {level} cm. Reply OK"
    clear_text: The fault has cleared
    to: [duty, backup]
    settle: 5s
    confirm: {keyword: OK, within: 20s, loops: 3}

modbus:
  devices:
    io:
      url: tcp://127.0.0.1:${DEMO_PLANT_PORT}
      poll: 200ms
      points:
        level:   {table: input, address: 0, unit: cm}
        flow:    {table: holding, address: 10, type: float32, order: CDAB, unit: l/s}
        inflow:  {table: holding, address: 0, unit: cm/s, writable: true}
        running: {table: discrete, address: 0}
        relay:   {table: coil, address: 0, from: pump, safe: false}
        jam:     {table: coil, address: 1, writable: true, description: Jams the simulated pump}
        hang:    {table: holding, address: 1, unit: s, writable: true, description: Hangs the device}
  servers:
    - url: tcp://127.0.0.1:${DEMO_SERVER_PORT}
      allow_write: true
      points:
        start_at: {table: holding, address: 5000}
        io.flow:  {table: holding, address: 5002, type: float32}

bacnet:
  device: 1234
  ip: {address: "127.0.0.1:${DEMO_BACNET_PORT}"}
  allow_write: true
  objects:
    AI1: level
    AV1: start_at
    BI1: {point: pump, states: [Stopped, Running]}
    BV1: inhibit

contacts:
  duty:   {phone: +447700900123, control: true}
  backup: {phone: +447700900456}
sms: {port: modem}

mqtt:
  url: mqtt://127.0.0.1:${DEMO_BROKER_PORT}
  allow_write: true
  publish: {points: {level: {deadband: 5}, io.level: {deadband: 5}}}

web: {listen: "127.0.0.1:${DEMO_WEB_PORT}"}
history: {include: [level, pump, io.flow, start_at, stop_at], min_interval: 200ms}

panel:
  forms:
    well:
      title: Wet well
      rows:
        - {label: Level, point: level}
        - {label: Pump, point: pump, texts: {off: Stopped, on: Running}}
        - {label: Start at, point: start_at, edit: true, min: 650, max: 950}
        - {label: Stop at, point: stop_at, edit: true, min: 100, max: 640}
        - {label: Mode, point: inhibit, edit: true, texts: {off: Automatic, on: Held off}}
        - Hold C1 (up) to pump
    plant:
      title: Simulated plant
      rows:
        - {label: Inflow, point: io.inflow, edit: true, min: 0, max: 100}
        - {label: Pump, point: io.jam, edit: true, texts: {off: Sound, on: Jammed}}
        - {label: Hang for, point: io.hang, edit: true, min: 0, max: 120}
