site: site.yaml
unread: [io.level]
steps:
  - {run: 1s, expect: {high.unread: 1, gateway.waiting: 1, trouble: 1, io.pump: 0}}
  - {set: {io.float: 1}, expect: {io.pump: 1, call.good: 1}}
  - {set: {io.float: 0}, expect: {io.pump: 0, call.good: 1}}

  # The sensor is repaired.
  - {set: {io.level: 850}, run: 1s, expect: {io.pump: 1, gateway.waiting: 0, trouble: 0}}

  # It fails again, and is still dead after a power cut.
  - {set: {io.level.good: 0}, expect: {high.unread: 0, io.pump: 0}}
  - {power_cut: 1min, expect: {high.unread: 1, gateway.waiting: 1}}
  - {set: {io.float: 1}, expect: {io.pump: 1}}
