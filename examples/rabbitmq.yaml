# Sensors on the local network, RabbitMQ in the cloud, and a copy of everything on the card.
#
#   waystation passwd sensors.passwd sensor-1
#   AMQP_PASSWORD=... waystation run -c rabbitmq.yaml

store:
  path: /var/lib/waystation
  max_size: 2GiB

listeners:
  sensors:
    url: mqtt://0.0.0.0:1883
    passwords: sensors.passwd
  radios:
    url: coap://0.0.0.0:5683
    anonymous: true

uplinks:
  cloud:
    url: amqps://gateway:${AMQP_PASSWORD}@mq.example.org/%2f
    tls: { ca: cloud-ca.pem }
    exchange: readings
    declare: true            # makes the exchange, the queue and the binding if they are missing
    queue: readings
  archive:
    url: file:///var/lib/waystation/archive/readings.jsonl
    rotate: 64MiB
    keep: 16

routes:
  - match: track/#
    to: [cloud, archive]
  - name: hot-rail
    match: track/+/temperature
    when: payload.celsius > 55
    priority: high
    to: [cloud]
