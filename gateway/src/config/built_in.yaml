listeners:
  mqtt: { url: "mqtt://127.0.0.1:1883" }
  coap: { url: "coap://127.0.0.1:5683" }

uplinks:
  file: { url: "file:waystation-data/messages.jsonl" }

routes:
  - match: "#"
    to: [file]
