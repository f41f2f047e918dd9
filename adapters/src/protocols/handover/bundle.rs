//! A bundle: messages laid out in columns, so that similar values are adjacent, and compressed with zstd.
//!
//! ```text
//! count  blob(shapes)  blob(shape of each)  blob(counter steps)  blob(time steps)  blob(lengths)  payloads  [hops]
//! ```
//!
//! A shape is the fields that messages usually share: run, origin, topic, time quality and hints.
//!
//! For a slow link the payloads' [`Numbers`] are taken out and go first, if that makes the bundle smaller.

use std::{collections::HashMap, io::Read};

use bytes::Bytes;
use waystation_store::{
    Fields, Hints, Id,
    wire::{Malformed, Put, Reader},
};

use super::numbers::Numbers;
use crate::api::handover::Broker;

pub const MAX_MESSAGES: usize = 8192;
/// Log2 of the largest zstd window, which a train must hold in memory while it decompresses.
const WINDOW_LOG: u32 = 23;
/// It starts a bundle whose numbers are taken out. Any other starts with zstd's 0x28.
const WITH_NUMBERS: u8 = b'N';
/// Such a bundle weighs no more than this, since numbers are slow to decode.
const MAX_WITH_NUMBERS: usize = 256 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum BundleError {
    #[error("the bundle would inflate past the limit")]
    TooLarge,
    #[error("the bundle is malformed")]
    Malformed,
}

impl From<Malformed> for BundleError {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// The size of a bundle's messages as counted against a train's limit. The encoded bundle is never longer.
pub fn weight<'a>(messages: impl IntoIterator<Item = &'a Fields>) -> usize {
    32 + messages.into_iter().map(Fields::weight).sum::<usize>()
}

/// The largest bundle weight that a gateway accepts: enough for the largest message with all its properties, and for a
/// full bundle of small messages.
pub fn max_weight(broker: &Broker) -> usize {
    let fits_the_store = usize::try_from(broker.store.largest_message()).unwrap_or(usize::MAX);
    (broker.limits.message_size.bytes().max(1 << 20) + (128 << 10)).min(fits_the_store)
}

pub fn pack(messages: &[Fields], level: i32) -> std::io::Result<Vec<u8>> {
    pack_with_hops(messages, 0, level)
}

/// Only a train that has announced `takes_hops` can read a bundle whose `hops` is above zero.
pub fn pack_with_hops(messages: &[Fields], hops: u32, level: i32) -> std::io::Result<Vec<u8>> {
    let mut columns: [Vec<u8>; 5] = Default::default();
    let [shapes, shape_of, counters, times, lengths] = &mut columns;
    let (mut known, mut last_counter, mut last_time, mut shape) =
        (HashMap::<Vec<u8>, u64>::new(), HashMap::new(), 0i64, Vec::new());
    for message in messages {
        shape.clear();
        shape.fixed(message.id.run);
        shape.blob(&message.origin);
        shape.blob(&message.topic);
        shape.push(message.time_quality as u8);
        message.hints.encode(&mut shape);
        let number = known.get(&shape).copied().unwrap_or_else(|| {
            shapes.extend_from_slice(&shape);
            known.insert(shape.clone(), known.len() as u64);
            known.len() as u64 - 1
        });
        shape_of.varint(number);
        let before = last_counter.insert(message.id.run, message.id.counter).unwrap_or(0);
        counters.signed(message.id.counter.wrapping_sub(before) as i64);
        times.signed(message.time.wrapping_sub(std::mem::replace(&mut last_time, message.time)));
        lengths.varint(message.payload.len() as u64);
    }
    let mut plain = Vec::new();
    plain.varint(messages.len() as u64);
    columns.iter().for_each(|column| plain.blob(column));
    messages.iter().for_each(|message| plain.extend_from_slice(&message.payload));
    if hops > 0 {
        plain.varint(hops.into());
    }
    zstd::bulk::compress(&plain, level)
}

/// The bundle with its numbers taken out, for a train that has announced `takes_numbers`. `None` if that cannot be done.
pub fn pack_with_numbers(messages: &[Fields], hops: u32, level: i32) -> Option<Vec<u8>> {
    let mut numbers = (weight(messages) <= MAX_WITH_NUMBERS).then(Numbers::writer)?;
    let skeleton = |message: &Fields| {
        Some(Fields { payload: numbers.take_out(&message.topic, &message.payload)?.into(), ..message.clone() })
    };
    let skeletons = messages.iter().map(skeleton).collect::<Option<Vec<Fields>>>()?;
    let mut packed = vec![WITH_NUMBERS];
    packed.blob(numbers.finish());
    packed.extend(pack_with_hops(&skeletons, hops, level).ok()?);
    Some(packed)
}

pub fn unpack(packed: &[u8], limit: usize) -> Result<Vec<Fields>, BundleError> {
    unpack_with_hops(packed, limit).map(|(messages, _)| messages)
}

pub fn unpack_with_hops(packed: &[u8], limit: usize) -> Result<(Vec<Fields>, u32), BundleError> {
    let Some(rest) = packed.strip_prefix(&[WITH_NUMBERS]) else { return unpack_frame(packed, limit) };
    let (input, limit) = (&mut Reader(rest), limit.min(MAX_WITH_NUMBERS));
    let mut numbers = Numbers::reader(input.blob()?);
    let (mut messages, hops) = unpack_frame(input.rest(), limit)?;
    let mut room = limit.saturating_sub(weight(&messages));
    for message in &mut messages {
        room += message.payload.len();
        message.payload = numbers.put_back(&message.topic, &message.payload, room).ok_or(BundleError::TooLarge)?.into();
        room -= message.payload.len();
    }
    Ok((messages, hops))
}

/// Stops decompressing at `limit`, whatever size the zstd frame claims. The messages' total weight is limited too,
/// since a shape is stored once but expands into every message that uses it.
fn unpack_frame(packed: &[u8], limit: usize) -> Result<(Vec<Fields>, u32), BundleError> {
    let mut plain = Vec::new();
    let inflated = zstd::Decoder::with_buffer(packed).and_then(|mut decoder| {
        decoder.window_log_max(WINDOW_LOG)?;
        decoder.take(limit as u64 + 1).read_to_end(&mut plain)
    });
    if inflated.map_err(|_| BundleError::Malformed)? > limit {
        return Err(BundleError::TooLarge);
    }
    let whole = Bytes::from(plain);
    let input = &mut Reader(&whole);
    let count = Some(input.number::<usize>()?).filter(|count| *count <= MAX_MESSAGES).ok_or(BundleError::TooLarge)?;
    let mut column = || input.blob().map(Reader);
    let (mut table, mut shape_of, mut counters, mut times, mut lengths) =
        (column()?, column()?, column()?, column()?, column()?);

    let (mut shapes, mut messages) = (Vec::<Fields>::new(), Vec::with_capacity(count));
    let (mut last_counter, mut time, mut total) = (HashMap::<u64, u64>::new(), 0i64, weight([]));
    for _ in 0..count {
        // Shapes are in the order of their first use, so the table is read only as far as it is needed.
        let number: usize = shape_of.number()?;
        if number == shapes.len() {
            shapes.push(read_shape(&mut table, &whole)?);
        }
        let mut message = shapes.get(number).ok_or(Malformed)?.clone();
        let counter = last_counter.entry(message.id.run).or_default();
        *counter = Some(counter.wrapping_add_signed(counters.signed()?))
            .filter(|counter| *counter < u64::MAX)
            .ok_or(Malformed)?;
        time = time.wrapping_add(times.signed()?);
        (message.id.counter, message.time, message.payload) =
            (*counter, time, whole.slice_ref(input.take(lengths.number()?)?));
        total += message.weight();
        if total > limit {
            return Err(BundleError::TooLarge);
        }
        messages.push(message);
    }
    let hops = if input.is_empty() { 0 } else { input.number()? };
    if input.is_empty() { Ok((messages, hops)) } else { Err(BundleError::Malformed) }
}

fn read_shape(table: &mut Reader<'_>, whole: &Bytes) -> Result<Fields, Malformed> {
    Ok(Fields {
        id: Id { run: table.fixed()?, counter: 0 },
        origin: table.shared_text(whole)?,
        topic: table.shared_text(whole)?,
        time_quality: table.byte()?.try_into()?,
        hints: Hints::decode(table, whole)?,
        ..Fields::default()
    })
}
