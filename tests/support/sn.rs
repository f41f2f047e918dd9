//! MQTT-SN packets, written out from the specification of version 1.2.

use super::coap::Socket;

pub const CLEAN: u8 = 0x04;
pub const WILL: u8 = 0x08;
pub const QOS1: u8 = 0x20;
pub const QOS2: u8 = 0x40;
pub const PREDEFINED: u8 = 1;
pub const SHORT: u8 = 2;

pub struct Device(pub Socket);

impl Device {
    pub fn open(port: u16) -> Self {
        Self(Socket::to(port))
    }

    /// With a keep-alive of a minute, and no will.
    pub fn connect(port: u16, flags: u8, id: &str) -> Self {
        let device = Self::open(port);
        assert_eq!(device.ask(&[&[0x04, flags, 1, 0, 60], id.as_bytes()]), [0x05, 0]);
        device
    }

    /// The parts are the type and the fields. The length is put in front.
    pub fn send(&self, parts: &[&[u8]]) {
        let body = parts.concat();
        let long = || [&[1][..], &(body.len() as u16 + 3).to_be_bytes()].concat();
        self.0.send(&[u8::try_from(body.len() + 1).map_or_else(|_| long(), |len| vec![len]), body.clone()].concat());
    }

    /// The type and the fields.
    pub fn receive(&self) -> Vec<u8> {
        let datagram = self.0.receive();
        let (stated, start) = if datagram[0] == 1 {
            (usize::from(datagram[1]) << 8 | usize::from(datagram[2]), 3)
        } else {
            (datagram[0].into(), 1)
        };
        assert_eq!(stated, datagram.len());
        datagram[start..].into()
    }

    pub fn ask(&self, parts: &[&[u8]]) -> Vec<u8> {
        self.send(parts);
        self.receive()
    }

    pub fn register(&self, topic: &str) -> [u8; 2] {
        let [0x0b, high, low, 0, 9, 0] = self.ask(&[&[0x0a, 0, 0, 0, 9], topic.as_bytes()])[..] else {
            panic!("no REGACK")
        };
        [high, low]
    }

    /// At QoS 1, to a topic that it registers first. Returns the PUBACK's code.
    pub fn publish(&self, topic: &str, payload: &[u8]) -> u8 {
        self.ask(&[&[0x0c, QOS1], &self.register(topic), &[0, 1], payload]).pop().unwrap()
    }

    pub fn subscribe(&self, flags: u8, filter: &str) {
        let suback = self.ask(&[&[0x12, flags, 0, 8], filter.as_bytes()]);
        assert!(matches!(suback[..], [0x13, granted, _, _, 0, 8, 0] if granted == flags & 0x60), "{suback:?}");
    }

    /// The next message's payload. It answers any REGISTER before it, and acknowledges it.
    pub fn take(&self) -> Vec<u8> {
        loop {
            let packet = self.receive();
            match packet[0] {
                0x0a => self.send(&[&[0x0b], &packet[1..5], &[0]]),
                0x0c => {
                    if packet[1] & 0x60 == QOS1 {
                        self.send(&[&[0x0d], &packet[2..6], &[0]]);
                    }
                    return packet[6..].into();
                }
                _ => panic!("{packet:?}"),
            }
        }
    }
}
