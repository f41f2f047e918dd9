# A hub in the cloud. Trains send to it, and it passes each message on once, however many trains brought it.

node: hub

store:
  # The queue's folder, from this file's. Without a path, systemd's unit gives /var/lib/waystation.
  # path: /var/lib/waystation
  max_size: 16GiB

# It keeps every station's and train's reports: see `waystation fleet`, or the page.
fleet: { collect: true, silent_after: 12h }

listeners:
  trains:
    # Behind a proxy that does TLS. Otherwise run `waystation certs --server HOST`, and use instead:
    #   url: https://0.0.0.0:8443
    #   tls: { cert: certs/HOST.pem, key: certs/HOST.key }
    url: http://127.0.0.1:8080
    tokens:
      trains: ${HUB_TOKEN}   # trains send it as "Authorization: Bearer ..."
    trusted: [trains]        # they pass on messages under the stations' names and ids
    unrouted: dead           # what no route wants is kept as a dead letter, and never dropped

uplinks:
  archive:
    url: file:readings/readings.jsonl
  # And onward:
  # broker: { url: "amqp://localhost", exchange: readings, declare: true, queue: readings }

routes:
  - match: "#"
    to: [archive]
