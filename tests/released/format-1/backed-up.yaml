# The site of backup.zip. Its user "duty" has the password "released".
points:
  level: {type: float, writable: true, unit: cm}
  note: {type: text, writable: true}
blocks:
  plc: {type: instruction_list, file: backed-up.il}
history: {min_interval: 0s}
