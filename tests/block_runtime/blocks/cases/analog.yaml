- name: manual, the table of gains and offsets
  b: {type: analog_amplifier, ax: AI1, gain: x, offset: y}
  AI1: 0 300 1000 0 675 1000 0 500 1000 0 500 1000 0 500 1000 0 500 1000 0 500 1000 0 500 1000 0 1000 2 2 2 2
  x: .1 .1 .1 4 4 4 .01 .01 .01 1 1 1 10 10 10 .01 .01 .01 1 1 1 1 1 1 10 10 .01 .1 1 10
  y: -30 -30 -30 1000 1000 1000 0 0 0 0 0 0 0 0 0 5 5 5 500 500 500 -200 -200 -200 -10000 -10000 0 0 0 0
  =b: -30 0 70 1000 3700 5000 0 5 10 0 500 1000 0 5000 10000 5 10 15 500 1000 1500 -200 300 800 -10000 0 0 0 2 20
- name: integers round away from zero and saturate
  b: {type: analog_amplifier, ax: n, gain: 0.29}
  n: 50 -50 200000 -200000
  =b: 15 -15 32767 -32768
- {name: floats do neither, b: {type: analog_amplifier, ax: x, gain: 0.5}, x: 1 1e6, =b: 0.5 500000}
- name: hysteresis
  b: {type: analog_threshold, ax: AI1, on: 5, off: 3}
  AI1: 56434
  =b: 01100
- name: a low limit, which starts off inside its hysteresis
  b: {type: analog_threshold, ax: AI1, on: 5, off: 8, below: true}
  AI1: 754787
  =b: 001100
  =b.value: 754787
- name: a window, after gain and offset
  b: {type: analog_threshold, ax: AI1, on: 3, off: 5, gain: 0.1, offset: 1}
  AI1: 14 15 34 35
  =b: 0110
- {name: a wide input is not cut to 16 bits, b: {type: analog_threshold, ax: n, on: 50000}, n: 50000 50001, =b: 01}
- name: manual, supply and return temperatures
  b: {type: analog_comparator, ax: AI1, ay: 400, gain: 0.1, offset: -30, on: 15, off: 5}
  AI1: 550 560 460 450
  =b.value: 15 16 6 5
  =b: 0110
- name: manual, one threshold
  b: {type: analog_comparator, ax: AI1, ay: 100, on: 200, off: 200}
  AI1: 300 301 300
  =b: 010
- {name: a negative delta is hysteresis, b: {type: analog_differential, ax: AI1, on: 5, delta: -2}, AI1: 5643, =b: 0110}
- {name: a positive delta is a window, b: {type: analog_differential, ax: AI1, on: 5, delta: 2}, AI1: 4567, =b: 0110}
- name: out of the band around the stored value
  b: {type: analog_watchdog, en: I1, ax: AI1, delta: 1, delta1: 3}
  I1: 01111101
  AI1: 05894331
  =b: 00010100
- name: manual, the four selections
  b: {type: analog_multiplexer, en: I3, s1: I1, s2: I2, v1: 1, v2: 2, v3: AI1, v4: 4}
  I1: 00111
  I2: 01011
  I3: 11110
  AI1: 33333
  =b: 12340
- name: it starts at the start level and follows the selection at its rate
  b: {type: analog_ramp, en: I1, sel: I2, level1: 35, level2: 90, maxl: 50, stsp: 10, rate: 10}
  I1: 011111110
  I2: 000001110
  =b: 0 10 20 30 35 45 50 50 0
- name: a stop ramps down, and both inputs must go off before a new start
  b: {type: analog_ramp, en: I1, st: I2, level1: 30, stsp: 10, rate: 10}
  I1: 1111111101
  I2: 0001111000
  =b: 10 20 30 20 10 0 0 0 0 10
- name: the output is the level less the offset, over the gain
  b: {type: analog_ramp, en: hi, level1: 300, rate: 100, offset: 100, gain: 2}
  =b.level: 100 200 300 300
  =b: 0 50 100 100
- name: the mean of the last samples
  b: {type: analog_filter, ax: AI1, sn: 4}
  AI1: 8000044
  =b: 8432012
- name: the four modes
  b: {type: max_min, ax: AI1, mode: AI2, s1: I1}
  AI1: 528555
  AI2: 001223
  I1: 000010
  =b: 528285
- {name: it holds while disabled, b: {type: max_min, ax: AI1, en: I1, mode: 1}, AI1: 5931, I1: 1011, =b: 5555}
- {name: it resets while disabled, b: {type: max_min, ax: AI1, en: I1, mode: 1, reset: on}, AI1: 5931, I1: 1011, =b: 5033}
- {name: "manual, limits for a time", b: {type: max_min, ax: AI1, mode: 3, lower: 1, upper: 10}, AI1: 0 5 11, =b: 1 5 10}
- name: the mean comes at the end of each time, holds, and reset wins
  b: {type: average, en: I1, r: I2, ax: AI1, st: 4s, sn: 2}
  I1: 111111111001
  I2: 000000000001
  AI1: 992949698999
  =b: 000033337770
- {name: more samples than scans, b: {type: average, ax: AI1, st: 2s, sn: 1000}, AI1: 024, =b: 003}
- name: manual, examples 1 and 2
  b:
    type: analog_table
    a: AI1
    b: AI2
    en: I1
    table: &table
      - [100, 200, 300, 400, 500]
      - [20, 30, 40, 50, 60, 5]
      - [30, 40, 50, 60, 70, 6]
      - [40, 50, 60, 70, 80, 7]
      - [50, 60, 70, 80, 90, 8]
      - [60, 70, 80, 90, 100, 9]
      - [70, 80, 90, 100, 110, 9.8]
  I1: 1110
  AI1: 61 55 0 55
  AI2: 200 250 0 250
  =b: 800 700 500 0
- name: manual, examples 3 and 5
  b: {type: analog_table, a: AI1, b: AI2, table: *table, horizontal: right_to_left}
  AI1: 55 167
  AI2: 250 680
  =b: 600 980
- name: manual, example 4
  b: {type: analog_table, a: 55, b: 250, table: *table, horizontal: right_to_left, vertical: bottom_to_top}
  =b: 700 700
- {name: "manual, example 1", b: {type: pwm, ax: 500, pt: 4s}, =b: 11001100}
- {name: "manual, example 2", b: {type: pwm, ax: 300, pt: 10s}, =b: 11100000001110000000}
- name: the ends of the range, and one pulse a period
  b: {type: pwm, en: I1, ax: AI1, pt: 3s}
  I1: 1111111110
  AI1: 0 0 0 1000 1000 2000 300 300 900 900
  =b: 0001111000
