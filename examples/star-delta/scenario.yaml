site: site.yaml
steps:
  - {set: {io.stop: 1, io.overload: 1}, run: 1s, expect: {io.main: 0, plc.HM0: 0}}

  # Five seconds in star, a pause, then delta.
  - {set: {io.start: 1}, expect: {io.main: 1, io.star: 1, io.delta: 0}}
  - {set: {io.start: 0}, run: 4.9s, expect: {io.star: 1}}
  - {run: 150ms, expect: {io.main: 1, io.star: 0, io.delta: 0}}
  - {run: 100ms, expect: {io.main: 1, io.star: 0, io.delta: 1, plc.HCD0: 1}}
  - {set: {io.stop: 0}, expect: {io.main: 0, io.delta: 0}}

  # The HMI shortens the time in star, and starts the motor.
  - {set: {io.stop: 1, plc.HD0: 20, plc.M0: 1}, run: 2.2s, expect: {io.delta: 1, plc.M0: 0}}

  # An overload stops it, and blocks a start until stop is pressed, power cut or not.
  - {set: {io.overload: 0}, expect: {io.main: 0, plc.HM0: 1}}
  - set: {io.overload: 1}
  - power_cut: 1min
  - {set: {plc.M0: 1}, run: 700ms, expect: {io.main: 0, io.lamp: 1, plc.HD0: 20, plc.HCD0: 2}}
  - {set: {plc.M1: 1}, run: 1s, expect: {plc.HM0: 0, io.lamp: 0}}
  - {set: {io.start: 1}, expect: {io.star: 1, plc.HCD0: 3}}
