# Readings to Azure IoT Hub as one device, and its cloud-to-device messages back. See docs/uplinks/azure.md.
# The file device.secret holds the device's primary key.

node: km-142

listeners:
  local: { url: "mqtt://127.0.0.1:1883" }

uplinks:
  azure:
    url: mqtts://example.azure-devices.net
    client_id: km-142              # the device's id
    sas: { key: "${file:device.secret}", lifetime: 1h }
    topic: devices/km-142/messages/events
    property_bag: true             # the id, origin, time and topic become properties
    retain: false
    subscribe: devices/km-142/messages/devicebound/#
    command_prefix: devices/km-142/messages/
    max_messages_per_s: 70         # the smallest hubs take 100 a second, from all their devices
    max_inflight: 16               # after a stall, these arrive at once
    max_packet_size: 256KiB
    min_backoff: 1s

routes:
  - match: "track/#"
    set: { content_type: application/json }    # so that the hub's routes can read the body
    to: azure

tests:
  - { topic: track/7/temperature, payload: { celsius: 21.5 }, expect: { to: azure } }
