# A trackside cabinet whose equipment speaks no MQTT: two Modbus units on one RS-485 line, a weather logger, 1-Wire
# probes on the rail, and a camera. Try each with `waystation poll NAME -c cabinet.yaml`.
# Under the packaged service, the serial ports need `sudo /usr/share/waystation/allow-devices` once.
node: km-142

sources:
  bus:
    url: modbus-rtu:///dev/ttyUSB0
    baud: 19200
    parity: even
    every: 10s
    timeout: 500ms
    devices:
      - unit: 1
        topic: track/7/meter
        points:
          volts: { input: 0, type: f32 }
          amps: { input: 6, type: f32 }
          kwh: { input: 72, type: u64, scale: 0.001 }
      # {"heater": true, "setpoint": 4.5} on track/7/heating/set writes; the outcome goes to track/7/heating/result.
      - unit: 2
        topic: track/7/heating
        points:
          door: { discrete: 0 }
          heater: { coil: 0, write: true }
          setpoint: { holding: 10, type: i16, scale: 0.1, write: true, min: -5, max: 15 }
          fault: { holding: 11, bit: 3 }
  weather: { url: "serial:///dev/ttyUSB1", baud: 9600, topic: track/7/weather, timeout: 5m }
  probes: { url: "file:/sys/bus/w1/devices/28-*/temperature", every: 1m, topic: "track/7/rail/{{ match }}" }
  camera: { url: "exec:/usr/local/bin/shoot", args: [--small], every: 10m, topic: track/7/image }

uplinks:
  trains: { url: "handover://auto", key: "${LINE_KEY}" }

routes:
  - { match: "track/#", from: [bus, weather, probes], to: trains }
  - { match: "track/#", from: camera, to: trains, priority: low }

tests:
  - name: images wait behind readings
    from: camera
    topic: track/7/image
    payload: JPEG
    expect: { to: trains, priority: low }
