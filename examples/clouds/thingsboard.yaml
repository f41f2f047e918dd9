# Readings to ThingsBoard through its gateway API, with a device there for each sensor. See docs/uplinks/thingsboard.md.
# The file token.secret holds the access token of a device that has "Is gateway" set.

node: km-142

listeners:
  local: { url: "mqtt://127.0.0.1:1883" }

uplinks:
  thingsboard:
    url: mqtts://thingsboard.example.org
    username: "${file:token.secret}"
    version: 5                     # under 3.1.1, ThingsBoard acknowledges what it drops
    topic: v1/gateway/telemetry
    retain: false
    max_messages_per_s: 1.9        # ThingsBoard Cloud takes 7,000 an hour; a server of your own has no limit
    max_packet_size: 64KiB
    min_backoff: 1s

routes:
  - match: track/+                 # a JSON object of values
    set:
      # Without `ts`, a backlog would be stored under the time of its arrival.
      payload: "{{ {'track-' ~ levels[1]: [{'ts': (time * 1000) | round | int, 'values': payload}]} | tojson }}"
    to: thingsboard

tests:
  - { topic: track/7, payload: { celsius: 21.5 }, expect: { to: thingsboard } }
