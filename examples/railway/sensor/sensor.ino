// A trackside sensor: it wakes, publishes one rail temperature at QoS 1, and sleeps.
//
// This sketch has not been compiled or run on a board. It is written for the ESP8266 Arduino core and the
// "MQTT" library by Joel Gaehwiler, whose publish() waits for the PUBACK. PubSubClient cannot publish at QoS 1.
//
// Wiring: GPIO16 to RST, so that it wakes from deep sleep, and a TMP36 on A0 of a board whose divider gives
// a range of 3.3 V.

#include <ESP8266WiFi.h>
#include <MQTT.h>

const char WIFI_NAME[] = "km-142";
const char WIFI_PASSWORD[] = "change me";
const IPAddress STATION(192, 168, 4, 1);
const char SENSOR[] = "7";

const uint64_t SLEEP_MICROS = 60ULL * 1000 * 1000;
// The battery is small, so a reading that the station has not taken by then is given up.
const unsigned long AWAKE_MILLIS = 15000;
const float HOT_RAIL_CELSIUS = 55;

WiFiClient network;
MQTTClient mqtt(256);

float readCelsius() {
  const float volts = analogRead(A0) * 3.3f / 1023;
  return (volts - 0.5f) * 100;
}

// True once the station has acknowledged the message, which means that it is on the station's disk.
bool publish(const char *what, const String &payload) {
  const String clientId = String("sensor-") + SENSOR;
  const String topic = String("track/") + SENSOR + "/" + what;
  while (millis() < AWAKE_MILLIS) {
    const bool connected = WiFi.status() == WL_CONNECTED && (mqtt.connected() || mqtt.connect(clientId.c_str()));
    if (connected && mqtt.publish(topic, payload, false, 1)) {
      return true;
    }
    delay(200);
  }
  return false;
}

void setup() {
  // The station stamps the time, so the sensor needs no clock.
  const float celsius = readCelsius();
  const String payload = String("{\"celsius\":") + String(celsius, 1) + "}";

  WiFi.persistent(false);
  WiFi.mode(WIFI_STA);
  WiFi.begin(WIFI_NAME, WIFI_PASSWORD);
  mqtt.begin(STATION, 1883, network);
  mqtt.setTimeout(3000);

  if (celsius > HOT_RAIL_CELSIUS) {
    publish("alarm", payload);
  }
  publish("temperature", payload);
  mqtt.disconnect();
  ESP.deepSleep(SLEEP_MICROS);
}

void loop() {}
