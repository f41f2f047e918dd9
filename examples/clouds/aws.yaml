# Readings to AWS IoT Core, within its limits for one connection. See docs/uplinks/aws.md.
# The thing's certificate and key, and Amazon's root certificate, are beside this file.

node: km-142

listeners:
  local: { url: "mqtt://127.0.0.1:1883" }

uplinks:
  aws:
    url: mqtts://example-ats.iot.eu-west-1.amazonaws.com:443
    tls: { ca: amazon-ca.pem, cert: thing.pem, key: thing.key, alpn: [x-amzn-mqtt-ca] }
    client_id: km-142
    version: 5                     # it carries each message's id, and the reason for a refusal
    remote_prefix: line/km-142/
    retain: false                  # retained messages need a permission of their own
    max_messages_per_s: 70         # AWS discards publishes above 100 a second
    max_inflight: 16               # after a stall, these arrive at once
    max_packet_size: 128KiB
    min_backoff: 1s                # AWS allows one connect a second

routes:
  - { match: "track/#", to: aws }

tests:
  - { topic: track/7/temperature, payload: { celsius: 21.5 }, expect: { to: aws } }
