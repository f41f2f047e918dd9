# A train. It takes the stations' backlogs as it passes, and sends them on whenever it is online.

# Stations tell trains apart by this name, so each needs its own. Without this line it is the host name.
node: train-7

store:
  # The queue's folder, from this file's. Without a path, systemd's unit gives /var/lib/waystation.
  # path: /var/lib/waystation
  max_size: 8GiB
  when_full: refuse          # a full train tells the station so, and the station keeps its messages

listeners:
  stations:
    url: handover://0.0.0.0:5690
    key: ${LINE_KEY}         # 64 hex digits, the same on every station and train of the line
    # Stations correct their messages' times by this train's clock. If it has no clock battery, choose
    # when_synchronized: it then gives the time only once systemd-timesyncd has set it.
    give_time: always

uplinks:
  cloud:
    # Such as amqps://USER:PASSWORD@mq.example.org/%2f
    url: ${CLOUD_URL:-amqp://localhost}
    # tls: { ca: cloud-ca.pem }   # for a private authority
    exchange: readings
    declare: true            # makes the exchange, the queue and the binding if they are missing
    queue: readings
    # To carry commands to the stations, add these and the last route. See docs/handover.md.
    # binding_key: track.#
    # subscribe: commands/#
  # To watch the line from a hub too, add this uplink and the `fleet` below. It needs no route.
  # hub:
  #   url: https://hub.example.org:8443/events
  #   headers: { Authorization: "Bearer THE-HUB'S-TOKEN" }

# fleet: { via: hub }

routes:
  - match: "#"               # each message keeps the priority that its station gave it
    to: [cloud]
  # - match: commands/#
  #   to: [stations]
