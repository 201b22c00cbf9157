# A gateway and its broker on one Linux machine: docker compose up -d --build
services:
  relaygate:
    build: ../..
    image: relaygate
    restart: unless-stopped
    # BACnet finds devices by broadcast, which doesn't cross a container's bridge.
    network_mode: host
    environment:
      BACNET_ADDRESS: ${BACNET_ADDRESS:-127.0.0.1}
    volumes:
      # The folder and not the file, so that a reload sees what an editor has saved.
      - ./site:/site:ro
      - data:/data
      # A port under `devices:` is gone for good after a replug. With the host's /dev it comes
      # back, as /host/dev/serial/by-id/... The rules below are what may be opened there.
      - /dev:/host/dev:ro
    device_cgroup_rules:
      - c 188:* rw  # ttyUSB
      - c 166:* rw  # ttyACM
      - c 204:* rw  # ttyAMA, ttySC and other ports of a board
      - c 207:* rw  # ttymxc
    group_add:
      - ${SERIAL_GID:-20}  # The group of the ports on the host: dialout.
    read_only: true
    # The last two hide the host's shared memory and terminals, which `:ro` does not reach.
    tmpfs: [/tmp, /host/dev/shm, /host/dev/pts]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 20s
    depends_on: [mosquitto]
    logging: &bounded-log
      driver: local
      options: {max-size: 10m}

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    network_mode: host
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - broker:/mosquitto/data
    logging: *bounded-log

volumes:
  data:
  broker:
