# A station. It collects trackside readings, and hands them to passing trains. It needs no internet.

# Its name, which is the `source` of its messages. Without this line it is the host name.
node: km-142

store:
  # The queue's folder, from this file's. Without a path, systemd's unit gives /var/lib/waystation.
  # path: /var/lib/waystation
  max_size: 2GiB
  when_full: refuse          # or drop_oldest

# It reports to the hub through trains that have `fleet` too, and takes the hub's commands.
fleet: { via: trains }

listeners:
  sensors:
    url: mqtt://0.0.0.0:1883
    # Anyone on the station's network may publish. To require a login, run
    # `waystation passwd sensors.passwd USER` and put `passwords: sensors.passwd` here instead.
    anonymous: true

uplinks:
  trains:
    url: handover://auto     # finds trains by multicast; or handover://HOST:PORT
    key: ${LINE_KEY}         # 64 hex digits, the same on every station and train of the line
    release: on_receipt      # keep each message until a train brings word that the cloud has it
    resend_after: 24h        # with no such word by then, give it to the next train too

routes:
  - match: "#"
    to: [trains]
  - name: alarms-first
    match: track/+/alarm
    priority: high
    to: [trains]
