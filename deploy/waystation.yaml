# As installed, Waystation takes MQTT and CoAP from this machine alone, and writes every message to a file.
#
# For a railway's station, train or hub:  sudo waystation init station --replace -o /etc/waystation/waystation.yaml
# After any change:                       sudo systemctl reload waystation

store:
  path: /var/lib/waystation
  max_size: 2GiB

listeners:
  # To let the network in, write 0.0.0.0 and add `passwords: FILE` or `anonymous: true`.
  mqtt: { url: "mqtt://127.0.0.1:1883" }
  coap: { url: "coap://127.0.0.1:5683" }

uplinks:
  file: { url: "file:///var/lib/waystation/messages.jsonl" }

routes:
  - match: "#"
    to: [file]
