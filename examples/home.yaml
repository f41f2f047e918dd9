# A home. Point Home Assistant's MQTT integration at this gateway's port 1883. Battery sensors that speak CoAP then
# appear in it by MQTT discovery, and an off-site broker gets a thinned copy.
# Make the logins with `waystation passwd home.passwd USER`.

node: home

listeners:
  mqtt: { url: "mqtt://0.0.0.0:1883", passwords: home.passwd }
  coap: { url: "coap://0.0.0.0:5683", anonymous: true }

uplinks:
  offsite:
    url: mqtts://home:${OFFSITE_PASSWORD}@broker.example.org
    remote_prefix: houses/17/
    state_topic: houses/17/online

routes:
  - name: state                    # POST coap://gateway/sensors/ROOM with {t: tenths of a degree}
    match: sensors/+
    from: coap
    set:
      topic: "home/{{ levels[1] }}/state"
      payload: { temperature: "{{ payload.t / 10 }}" }
      retain: true
    publish: true

  - name: discovery
    match: home/+/state
    at_most_every: 1d
    set:
      topic: "homeassistant/sensor/{{ levels[1] }}_temperature/config"
      payload:
        name: "{{ levels[1] | title }} temperature"
        unique_id: "waystation_{{ levels[1] }}_temperature"
        device_class: temperature
        unit_of_measurement: °C
        state_topic: "{{ topic }}"
        value_template: "{% raw %}{{ value_json.temperature }}{% endraw %}"   # Home Assistant's own template
        expire_after: 3600
    publish: true

  - name: offsite-copy
    match: home/+/state
    on_change: { value: payload.temperature, deadband: 0.5, heartbeat: 1h }
    ttl: 7d
    to: offsite

tests:
  - name: a new sensor is announced, and then only reports
    steps:
      - from: coap
        topic: sensors/kitchen
        payload: "{t: 215}"
        expect:
          - { to: local, topic: home/kitchen/state, payload: { temperature: 21.5 } }
          - { to: offsite, topic: home/kitchen/state }
          - to: local
            topic: homeassistant/sensor/kitchen_temperature/config
            payload: { name: Kitchen temperature, state_topic: home/kitchen/state, value_template: "{{ value_json.temperature }}" }
      - { wait: 5m, from: coap, topic: sensors/kitchen, payload: "{t: 217}", expect: { to: local, payload: { temperature: 21.7 } } }
