//! Small helpers around coap-lite's `Packet`.

use coap_lite::{CoapOption, MessageClass, MessageType, Packet, ResponseType};

pub const RETRY_AFTER_SECONDS: u32 = 5;

pub const ECHO: CoapOption = CoapOption::Unknown(252);
pub const REQUEST_TAG: CoapOption = CoapOption::Unknown(292);

/// The value of a Block1 or Block2 option (RFC 7959, section 2.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block {
    pub number: usize,
    pub more: bool,
    pub size: usize,
}

impl Block {
    pub const MAX_SIZE: usize = 1024;
    pub const MIN_SIZE: usize = 16;

    /// `None` if the option is absent, and `Some(None)` if its value is invalid.
    pub fn of(packet: &Packet, option: CoapOption) -> Option<Option<Self>> {
        let value = uint(packet, option)?;
        let block = Self { number: (value >> 4) as usize, more: value & 8 != 0, size: Self::MIN_SIZE << (value & 7) };
        Some((value < 1 << 24 && block.size <= Self::MAX_SIZE).then_some(block))
    }

    pub fn offset(self) -> usize {
        self.number * self.size
    }

    pub fn put(self, packet: &mut Packet, option: CoapOption) {
        put_uint(packet, option, (self.number as u32) << 4 | u32::from(self.more) << 3 | (self.size.ilog2() - 4));
    }
}

/// An option's integer value, or `u32::MAX` if it is longer than 4 bytes.
pub fn uint(packet: &Packet, option: CoapOption) -> Option<u32> {
    let bytes = packet.get_first_option(option)?;
    Some(if bytes.len() > 4 { u32::MAX } else { bytes.iter().fold(0, |value, byte| value << 8 | u32::from(*byte)) })
}

pub fn put_uint(packet: &mut Packet, option: CoapOption, value: u32) {
    packet.add_option(option, value.to_be_bytes()[value.leading_zeros() as usize / 8..].to_vec());
}

pub fn values(packet: &Packet, option: CoapOption) -> impl Iterator<Item = &[u8]> {
    packet.get_option(option).into_iter().flatten().map(Vec::as_slice)
}

/// The response's type, message id and token are set when it is sent.
pub fn response(code: ResponseType) -> Packet {
    let mut packet = Packet::new();
    packet.header.code = MessageClass::Response(code);
    packet
}

/// An error response with a diagnostic text, short enough to send to an unverified address.
pub fn failure(code: ResponseType, text: impl ToString) -> Packet {
    let mut packet = response(code);
    packet.payload = text.to_string().chars().filter(char::is_ascii).take(100).map(|letter| letter as u8).collect();
    packet
}

pub fn ping() -> Packet {
    let mut packet = Packet::new();
    packet.header.code = MessageClass::Empty;
    packet
}

pub fn empty(kind: MessageType, id: u16) -> Vec<u8> {
    let mut packet = ping();
    packet.header.set_type(kind);
    packet.header.message_id = id;
    encode(&packet)
}

pub fn encode(packet: &Packet) -> Vec<u8> {
    // Without a size limit, encoding fails only for an option longer than any that we set.
    packet.to_bytes_unlimited().unwrap_or_default()
}

pub fn unavailable(cause: impl ToString) -> Packet {
    let mut response = failure(ResponseType::ServiceUnavailable, cause);
    put_uint(&mut response, CoapOption::MaxAge, RETRY_AFTER_SECONDS);
    response
}
