//! The train's side of commands: parcels made from a station's mailbag, which the station fetches block by block.

use std::io;

use coap_lite::{Packet, ResponseType};
use waystation_store::{Fields, Item, Lease, Queue};

use super::{
    bundle,
    wire::{BLOCK, Block, Fetch},
};
use crate::coap::packet::{self, failure};

/// A parcel is filled to about this weight, so that a cut wastes little and a time to live stays fresh.
const WEIGHT: usize = 4 << 10;

/// One session's parcels, of which one at a time is under way.
#[derive(Default)]
pub struct Parcels {
    number: u64,
    current: Option<(Lease, Vec<u8>)>,
    recalled: bool,
}

impl Parcels {
    /// Puts the commands under way back in the mailbag. No more are made, since a new parcel under the old
    /// number could be confirmed by a station that has stored the old one.
    pub fn recall(&mut self) {
        (self.current, self.recalled) = (None, true);
    }

    pub fn serve(&mut self, mailbag: Option<&Queue>, fetch: Fetch) -> Packet {
        if fetch.parcel == self.number + 1 {
            self.number += 1;
            self.current.take().into_iter().for_each(|(lease, _)| lease.confirm());
        }
        let is_new = self.current.is_none() && fetch.parcel == self.number && !self.recalled;
        if let (true, 0, Some(mailbag)) = (is_new, fetch.offset, mailbag) {
            match pack(mailbag, fetch.max_weight) {
                Ok(parcel) => self.current = parcel,
                Err(error) => return failure(ResponseType::InternalServerError, error),
            }
        }
        let bytes = self.current.as_ref().filter(|_| fetch.parcel == self.number).map_or(&[][..], |(_, bytes)| bytes);
        let Some(block) = bytes.get(fetch.offset..).and_then(|rest| rest.chunks(BLOCK).next()) else {
            return packet::response(ResponseType::Changed);
        };
        let mut response = packet::response(ResponseType::Content);
        response.payload = Block { bundle: self.number, len: bytes.len(), offset: fetch.offset, bytes: block }.encode();
        response
    }
}

fn pack(mailbag: &Queue, max_weight: usize) -> io::Result<Option<(Lease, Vec<u8>)>> {
    while mailbag.stats().ready > 0 {
        let mut lease = mailbag.try_lease(WEIGHT / 64, WEIGHT)?;
        let weight = |items: &[Item]| bundle::weight(items.iter().map(|item| &*item.message));
        let fitting = (1..=lease.len()).take_while(|count| weight(&lease[..*count]) <= max_weight).count();
        drop(lease.split_off(fitting.max(1)));
        if fitting == 0 {
            drop(lease.reject("the command is larger than the station takes; raise limits.message_size there"));
            continue;
        }
        let with_time_left = |item: &Item| {
            let mut command: Fields = (*item.message).clone();
            let seconds = mailbag.remaining(item).map(|left| left.as_millis().div_ceil(1000));
            command.hints.expiry = seconds.map(|seconds| seconds.try_into().unwrap_or(u32::MAX));
            command
        };
        let bytes = bundle::pack(&lease.iter().map(with_time_left).collect::<Vec<Fields>>(), 9)?;
        return Ok(Some((lease, bytes)));
    }
    Ok(None)
}
