# A train. It takes the stations' backlogs as it passes, and sends them to a hub whenever it is online.

# Stations tell trains apart by this name, so each needs its own. Without this line it is the host name.
node: train-7

store:
  # The queue's folder, from this file's. Without a path, systemd's unit gives /var/lib/waystation.
  # path: /var/lib/waystation
  max_size: 8GiB
  when_full: refuse          # a full train tells the station so, and the station keeps its messages

# It reports to the hub, and carries the stations' reports and the hub's commands.
fleet: { via: hub }

listeners:
  stations:
    url: handover://0.0.0.0:5690
    key: ${LINE_KEY}         # 64 hex digits, the same on every station and train of the line
    # Stations correct their messages' times by this train's clock. If it has no clock battery, choose
    # when_synchronized: it then gives the time only once systemd-timesyncd has set it.
    give_time: always

uplinks:
  hub:
    url: ${HUB_URL:-http://127.0.0.1:8080/events}
    # tls: { ca: hub-ca.pem }     # for a private authority
    headers: { Authorization: "Bearer ${HUB_TOKEN}" }
    batch: 500
    compress: zstd

routes:
  - match: "#"               # each message keeps the priority that its station gave it
    to: [hub]
