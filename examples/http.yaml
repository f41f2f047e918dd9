# Readings from programs on this machine, sent to a web service in compressed batches.
#
#   API_TOKEN=... waystation run -c http.yaml

store:
  max_size: 512MiB
  when_full: drop_oldest     # fresh readings matter more here than old ones

listeners:
  local:
    url: mqtt://127.0.0.1:1883

uplinks:
  service:
    url: https://example.org/events
    headers: { Authorization: "Bearer ${API_TOKEN}" }
    batch: 500
    compress: gzip

routes:
  - match: "#"
    to: [service]
    ttl: 30d
