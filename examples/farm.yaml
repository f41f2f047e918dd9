# A farm whose only link is a metered modem. Every reading is kept in a local file, and the modem carries hourly
# summaries, changes and alarms. The pump runs from here, whether or not the modem works.
# The file modem.secret holds the cloud's token.

node: hill-farm

listeners:
  fields: { url: "mqtt-sn://0.0.0.0:1884", anonymous: true }
  yard:   { url: "mqtt://0.0.0.0:1883", anonymous: true }

uplinks:
  modem:
    url: https://cloud.example.org/events
    headers: { Authorization: "Bearer ${file:modem.secret}" }
    batch: 200
    compress: zstd
    max_bytes_per_s: 500
    max_backoff: 5m                # each try costs a handshake
  archive: { url: "file:archive/readings.jsonl", keep: 30 }

routes:
  - name: everything
    match: [field/#, tank/#, gate/#]
    to: archive

  - name: soil
    match: field/+/soil
    summary:
      every: 1h
      values: { moisture: payload.moisture, celsius: payload.celsius }
    priority: low
    ttl: 30d
    to: modem

  - name: tank-level
    match: tank/+/litres           # a bare number
    on_change: { deadband: 200, heartbeat: 6h }
    to: modem

  - name: gates
    match: gate/+
    on_change: true
    to: modem

  - name: frost
    match: field/+/soil
    alarm: { value: payload.celsius, below: 1, clear: 3 }
    priority: high
    to: modem

  - name: pump
    match: tank/+/litres
    alarm: { below: 1000, clear: 4500 }
    set:
      topic: "pump/{{ levels[1] }}"
      payload: "{{ 'ON' if payload.state == 'raised' else 'OFF' }}"
      retain: true
    publish: true

tests:
  - name: an hour of soil readings is one message
    steps:
      - { topic: field/3/soil, payload: { moisture: 30, celsius: 8 }, expect: { to: archive } }
      - { wait: 20m, topic: field/3/soil, payload: "{'moisture': 34, 'celsius': 9}", expect: { to: archive } }
      - { wait: 41m, expect: { to: modem, priority: low, payload: { count: 2, moisture: { mean: 32 }, celsius: { max: 9 } } } }

  - name: frost is urgent
    topic: field/3/soil
    payload: { moisture: 30, celsius: 0.5 }
    expect: [{ to: archive }, { to: modem, priority: high, payload: { alarm: frost } }]

  - name: the pump fills the tank
    steps:
      - { topic: tank/1/litres, payload: 950, expect: [{ to: archive }, { to: modem }, { to: local, topic: pump/1, payload: "ON" }] }
      - { topic: tank/1/litres, payload: 1100, expect: { to: archive } }
      - { topic: tank/1/litres, payload: 4500, expect: [{ to: archive }, { to: modem }, { to: local, payload: "OFF" }] }
