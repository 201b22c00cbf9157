apiVersion: v1
kind: ConfigMap
metadata:
  name: well-1
data:
  site.yaml: |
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
          url: tcp://192.0.2.10:502
          points:
            level: {table: input, address: 0}
            pump: {table: coil, address: 0, from: Q1, safe: false}

    mqtt:
      url: mqtts://broker.example.org
      username: well-1
      password: ${file:mqtt-password}
      point_topics: false

    history:

    web:
      listen: 0.0.0.0:8443
      tls: {cert: tls.crt, key: tls.key}
      hosts: [well-1]
