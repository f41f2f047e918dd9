# A station with a modem. Alarms go at once over the modem, and everything else waits for a train.
# Try it: LINE_KEY=... HUB_TOKEN=... waystation check -c railway-alarms.yaml

node: km-142

listeners:
  sensors: { url: "mqtt://0.0.0.0:1883", anonymous: true }

uplinks:
  line:
    paths:
      - { name: trains, url: "handover://auto", key: "${LINE_KEY}" }
      - name: modem
        url: https://hub.example.org:8443/events
        headers: { Authorization: "Bearer ${HUB_TOKEN}" }
        min_priority: high

routes:
  - name: readings
    match: track/#
    to: line

  - name: hot-rail                 # the rail may buckle
    match: track/+/temperature
    alarm: { value: payload.celsius, above: 55, clear: 50, for: 30s, repeat: 1h, invalid: 5m }
    priority: high
    to: line

  - name: cold-snap                # the rail may break
    match: track/+/temperature
    alarm: { value: payload.celsius, drop: 10, within: 15m }
    priority: high
    to: line

  - name: sensor-lost
    match: track/+/temperature
    alarm: { silence: 30m }
    priority: high
    to: line

  - name: door
    match: cabinet/+
    alarm: { when: "payload.door == 1", for: 10s }
    priority: high
    to: line

  - name: weather                  # a logger that sends its rows late, each with its own time
    match: weather/+
    time: payload.ts
    on_change: { values: { air: payload.air, wind: payload.wind }, deadband: 2% }
    to: line

  - name: gate                     # it may swing, but the far end always learns where it came to rest
    match: gate/+
    at_most_every: 1m
    send_last: true
    to: line

  - name: photograph               # a flat wheel: the site's camera takes a picture, once a minute at most
    match: track/+/vibration
    when: payload.rms_g > 2
    at_most_every: 1m
    set: { topic: "camera/{{ levels[1] }}/trigger", payload: { rms_g: "{{ payload.rms_g }}" } }
    publish: true

tests:
  - name: a hot rail is reported after half a minute
    steps:
      - { topic: track/7/temperature, payload: { celsius: 56 }, expect: { to: line, priority: normal } }
      - { wait: 31s, expect: { to: line, priority: high, topic: alarms/hot-rail/track/7/temperature, payload: { state: raised } } }
      - { wait: 1m, topic: track/7/temperature, payload: { celsius: 57 }, expect: { to: line, priority: normal } }

  - name: a broken probe
    steps:
      - { topic: track/7/temperature, payload: "{'celsius': nan}" }
      - { wait: 6m, expect: { to: line, payload: { alarm: hot-rail, state: raised, cause: invalid } } }

  - name: a door that is left open
    steps:
      - { topic: cabinet/1, payload: { door: 1 }, expect: [] }
      - { wait: 11s, expect: { to: line, payload: { alarm: door, state: raised } } }

  - name: a gate that opens and closes
    steps:
      - { topic: gate/1, payload: open, expect: { to: line } }
      - { wait: 5s, topic: gate/1, payload: closed, expect: [] }
      - { wait: 1m, expect: { to: line, payload: closed } }

  - name: a sudden drop, and then silence
    steps:
      - { topic: track/7/temperature, payload: { celsius: 2 } }
      - wait: 10m
        topic: track/7/temperature
        payload: { celsius: -9 }
        expect: [{ to: line, priority: normal }, { to: line, payload: { alarm: cold-snap, change: -11 } }]
      - { wait: 31m, expect: { to: line, priority: high, payload: { alarm: sensor-lost } } }

  - name: one picture for one train
    steps:
      - { topic: track/7/vibration, payload: { rms_g: 2.6 }, expect: [{ to: line }, { to: local, topic: camera/7/trigger }] }
      - { wait: 2s, topic: track/7/vibration, payload: { rms_g: 2.4 }, expect: { to: line } }
