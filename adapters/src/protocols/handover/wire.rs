//! The handover's CoAP messages, version 1.

use std::net::Ipv4Addr;

use coap_lite::{CoapOption, MessageClass, MessageType, Packet, RequestType, ResponseType};
use waystation_store::{
    IdSet, Standing,
    wire::{Malformed, Put, Reader},
};

use crate::protocols::coap::packet;

pub const PORT: u16 = 5690;
/// "All CoAP Nodes" (RFC 7252, section 12.8).
pub const GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 1, 187);
/// With its headers and DTLS this stays under the 1232 bytes that every IPv6 link carries unfragmented.
pub const BLOCK: usize = 1168;
/// How far ahead of the oldest unanswered bundle a station may be.
pub const BUNDLE_WINDOW: u64 = 8;

/// The resources. The digit is the protocol's version.
pub const SYNC: &[u8] = b"s1";
pub const BUNDLE: &[u8] = b"b1";
pub const COMMANDS: &[u8] = b"c1";
pub const FLEET: &[u8] = b"f1";

const RESOURCE_TYPE: &str = "rt=ws.handover";
/// The longest station or train name, in bytes, which leaves room for ids in every datagram.
const MAX_NAME: usize = 255;
/// The bytes available for ids in a sync request and in its answer.
const ID_ROOM: usize = 840;
/// The largest encoded sizes of a run's header and of one range.
const RUN_BYTES: usize = 10;
const RANGE_BYTES: usize = 20;
/// The runs that one sync asks about.
pub const RUNS_IN_A_SYNC: usize = ID_ROOM / (RUN_BYTES + RANGE_BYTES);

/// DTLS records start with 20 to 63, and CoAP messages with 64 to 127.
pub fn is_plain(datagram: &[u8]) -> bool {
    datagram.first().is_some_and(|first| first >> 6 == 1)
}

/// `GET /.well-known/core?rt=ws.handover`.
pub fn probe(token: [u8; 4], id: u16) -> Vec<u8> {
    let mut probe = Packet::new();
    probe.header.set_type(MessageType::NonConfirmable);
    (probe.header.code, probe.header.message_id) = (MessageClass::Request(RequestType::Get), id);
    probe.set_token(token.into());
    probe.set_option(CoapOption::UriPath, [b".well-known".into(), b"core".into()].into());
    probe.add_option(CoapOption::UriQuery, RESOURCE_TYPE.into());
    packet::encode(&probe)
}

/// The answer to a probe, if that is what `datagram` is. It is never longer than the probe.
pub fn answer_probe(datagram: &[u8], instance: u32) -> Option<Vec<u8>> {
    let probe = Packet::from_bytes(datagram).ok()?;
    let asks = probe.header.code == MessageClass::Request(RequestType::Get)
        && packet::values(&probe, CoapOption::UriPath).eq([&b".well-known"[..], b"core"])
        && packet::values(&probe, CoapOption::UriQuery).eq([RESOURCE_TYPE.as_bytes()]);
    let mut answer = reply(&probe, packet::response(ResponseType::Content));
    packet::put_uint(&mut answer, CoapOption::ContentFormat, 40);
    answer.add_option(CoapOption::ETag, instance.to_be_bytes().into());
    answer.payload = format!("</s1>;{RESOURCE_TYPE}").into();
    asks.then(|| packet::encode(&answer))
}

/// The instance number of the train that has answered our probe.
pub fn read_probe_answer(datagram: &[u8], token: [u8; 4]) -> Option<u32> {
    let answer = Packet::from_bytes(datagram).ok().filter(|answer| answer.get_token() == token)?;
    let offers = String::from_utf8_lossy(&answer.payload).contains(RESOURCE_TYPE);
    packet::uint(&answer, CoapOption::ETag).filter(|_| offers)
}

/// A confirmable POST. Its token is its number in the session, and its message id is that number's low half.
pub fn request(resource: &[u8], number: u32, payload: Vec<u8>) -> Vec<u8> {
    let mut request = Packet::new();
    request.header.set_type(MessageType::Confirmable);
    (request.header.code, request.header.message_id) = (MessageClass::Request(RequestType::Post), number as u16);
    request.set_token(number.to_be_bytes().into());
    request.add_option(CoapOption::UriPath, resource.into());
    request.payload = payload;
    packet::encode(&request)
}

/// Makes `response` the piggybacked answer to `request`.
pub fn reply(request: &Packet, mut response: Packet) -> Packet {
    let confirmable = request.header.get_type() == MessageType::Confirmable;
    response.header.set_type(if confirmable { MessageType::Acknowledgement } else { MessageType::NonConfirmable });
    response.header.message_id = request.header.message_id;
    response.set_token(request.get_token().into());
    response
}

/// A piece of a compressed bundle.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block<'a> {
    pub bundle: u64,
    /// The length of the whole bundle.
    pub len: usize,
    pub offset: usize,
    pub bytes: &'a [u8],
}

impl<'a> Block<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.bytes.len() + 16);
        [self.bundle, self.len as u64, self.offset as u64].into_iter().for_each(|number| out.varint(number));
        out.extend_from_slice(self.bytes);
        out
    }

    pub fn decode(payload: &'a [u8]) -> Result<Self, Malformed> {
        let input = &mut Reader(payload);
        let block =
            Self { bundle: input.varint()?, len: input.number()?, offset: input.number()?, bytes: input.rest() };
        let inside = block.offset.checked_add(block.bytes.len()).is_some_and(|end| end <= block.len);
        if inside && !block.bytes.is_empty() { Ok(block) } else { Err(Malformed) }
    }
}

/// Asks for a block of a command bundle, and confirms that all earlier command bundles are on the station's disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fetch {
    pub command_bundle: u64,
    pub offset: usize,
    /// The largest decompressed size that the station accepts for a command bundle.
    pub max_weight: usize,
}

impl Fetch {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        [self.command_bundle, self.offset as u64, self.max_weight as u64]
            .into_iter()
            .for_each(|number| out.varint(number));
        out
    }

    pub fn decode(payload: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Reader(payload);
        Ok(Self { command_bundle: input.varint()?, offset: input.number()?, max_weight: input.number()? })
    }
}

/// The station's request that opens a contact, keeps it alive, and asks for receipts for the ids in custody.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sync {
    pub station: String,
    /// The station has given up on all bundles below this.
    pub floor: u64,
    pub ids: IdSet,
    /// The hop count of the station's copies of the messages in `ids`.
    pub hops: u32,
    /// The station waits for no receipt below each run's first id.
    pub has_floors: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SyncAnswer {
    pub train: String,
    /// In milliseconds since 1970, if the train vouches for its clock.
    pub time: Option<i64>,
    /// The most that a bundle may inflate to.
    pub max_bundle: usize,
    /// The queried ids for which `standing` is complete.
    pub covered: IdSet,
    pub standing: Standing,
    /// Whether commands wait for this station.
    pub has_commands: bool,
    /// Whether a bundle may state its hops.
    pub takes_hops: bool,
    /// Whether the train carries the fleet's traffic.
    pub has_fleet: bool,
    /// Whether a bundle may have its numbers taken out.
    pub takes_numbers: bool,
}

fn name(input: &mut Reader<'_>) -> Result<String, Malformed> {
    input.text().and_then(|name| if name.len() <= MAX_NAME { Ok(name.into()) } else { Err(Malformed) })
}

impl Sync {
    /// A query that fits one datagram and covers the start of `ids`: one range for each of its first runs.
    pub fn first_page(ids: &IdSet) -> IdSet {
        let mut page = IdSet::default();
        ids.runs().take(RUNS_IN_A_SYNC).for_each(|(run, counters)| page.insert(run, counters.hull()));
        page
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.blob(&self.station);
        out.varint(self.floor);
        self.ids.encode(&mut out);
        out.varint(self.hops.into());
        out.push(self.has_floors.into());
        out
    }

    /// What follows the known fields is left for later versions.
    pub fn decode(payload: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Reader(payload);
        Ok(Self {
            station: name(input)?,
            floor: input.varint()?,
            ids: IdSet::decode(input)?,
            hops: input.number().unwrap_or(0),
            has_floors: input.byte().is_ok_and(|flags| flags & 1 == 1),
        })
    }
}

impl SyncAnswer {
    /// Truncates the status of the `asked` ids to fit one datagram. Returns the ids covered, and their status.
    pub fn first_page(asked: &IdSet, standing: &Standing) -> (IdSet, Standing) {
        let (mut covered, mut room) = (IdSet::default(), ID_ROOM);
        let sets = [&standing.held, &standing.confirmed, &standing.rejected];
        let varint_len = |value: u64| value.max(1).ilog2() as usize / 7 + 1;
        for (run, counters) in asked.runs() {
            let Some((mut hull, left)) = counters.hull().zip(room.checked_sub(4 * (RUN_BYTES + RANGE_BYTES))) else {
                break;
            };
            let ranges =
                sets.iter().flat_map(|set| set.counters(run)).flat_map(|set| set.within(0..u64::MAX).take(ID_ROOM));
            let mut ranges: Vec<_> = ranges.collect();
            ranges.sort_unstable_by_key(|range| range.start);
            room = left;
            for range in ranges {
                let Some(left) =
                    room.checked_sub(varint_len(range.start - hull.start) + varint_len(range.end - range.start))
                else {
                    (hull.end, room) = (range.start, 0);
                    break;
                };
                room = left;
            }
            // Only the first queried range of each run is answered, so that `covered` itself stays small.
            covered.insert(run, counters.within(hull).take(1));
        }
        let [held, confirmed, rejected] = sets.map(|set| covered.intersection(set));
        (covered, Standing { held, confirmed, rejected })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.blob(&self.train);
        out.varint(self.time.and_then(|time| u64::try_from(time).ok()).unwrap_or(0));
        out.varint(self.max_bundle as u64);
        for set in [&self.covered, &self.standing.held, &self.standing.confirmed, &self.standing.rejected] {
            set.encode(&mut out);
        }
        out.push(
            u8::from(self.has_commands)
                | u8::from(self.takes_hops) << 1
                | u8::from(self.has_fleet) << 2
                | u8::from(self.takes_numbers) << 3,
        );
        out
    }

    pub fn decode(payload: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Reader(payload);
        let mut answer = Self {
            train: name(input)?,
            time: Some(input.number()?).filter(|time| *time > 0),
            max_bundle: input.number()?,
            covered: IdSet::decode(input)?,
            standing: Standing {
                held: IdSet::decode(input)?,
                confirmed: IdSet::decode(input)?,
                rejected: IdSet::decode(input)?,
            },
            has_commands: false,
            takes_hops: false,
            has_fleet: false,
            takes_numbers: false,
        };
        let flags = input.byte().unwrap_or(0);
        answer.has_commands = flags & 1 != 0;
        answer.takes_hops = flags & 2 != 0;
        answer.takes_numbers = flags & 8 != 0;
        answer.has_fleet = flags & 4 != 0;
        Ok(answer)
    }
}
