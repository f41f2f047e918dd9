//! The train's side of commands: command bundles, made from a station's command queue and fetched block by block.

use std::io;

use coap_lite::{Packet, ResponseType};
use waystation_store::{Fields, Item, Lease, Queue};

use super::{
    bundle,
    wire::{BLOCK, Block, Fetch},
};
use crate::protocols::coap::packet::{self, failure};

/// A command bundle is filled to about this weight, so that a lost link wastes little and each command's remaining time
/// to live stays accurate.
const WEIGHT: usize = 4 << 10;

/// One session's command bundles. One is in flight at a time.
#[derive(Default)]
pub struct CommandBundles {
    number: u64,
    current: Option<(Lease, Vec<u8>)>,
    recalled: bool,
}

impl CommandBundles {
    /// Returns the in-flight commands to the command queue. This session makes no more bundles, since a station that
    /// has stored the old bundle could confirm a new one with the same number.
    pub fn recall(&mut self) {
        (self.current, self.recalled) = (None, true);
    }

    pub fn serve(&mut self, queue: Option<&Queue>, fetch: Fetch) -> Packet {
        if fetch.command_bundle == self.number + 1 {
            self.number += 1;
            self.current.take().into_iter().for_each(|(lease, _)| lease.confirm());
        }
        let is_new = self.current.is_none() && fetch.command_bundle == self.number && !self.recalled;
        if let (true, 0, Some(queue)) = (is_new, fetch.offset, queue) {
            match pack(queue, fetch.max_weight) {
                Ok(command_bundle) => self.current = command_bundle,
                Err(error) => return failure(ResponseType::InternalServerError, error),
            }
        }
        let bytes =
            self.current.as_ref().filter(|_| fetch.command_bundle == self.number).map_or(&[][..], |(_, bytes)| bytes);
        let Some(block) = bytes.get(fetch.offset..).and_then(|rest| rest.chunks(BLOCK).next()) else {
            return packet::response(ResponseType::Changed);
        };
        let mut response = packet::response(ResponseType::Content);
        response.payload = Block { bundle: self.number, len: bytes.len(), offset: fetch.offset, bytes: block }.encode();
        response
    }
}

fn pack(queue: &Queue, max_weight: usize) -> io::Result<Option<(Lease, Vec<u8>)>> {
    while queue.stats().ready > 0 {
        let mut lease = queue.try_lease(WEIGHT / 64, WEIGHT)?;
        let weight = |items: &[Item]| bundle::weight(items.iter().map(|item| &*item.message));
        let fitting = (1..=lease.len()).take_while(|count| weight(&lease[..*count]) <= max_weight).count();
        drop(lease.split_off(fitting.max(1)));
        if fitting == 0 {
            drop(lease.reject("the command is larger than the station takes; raise limits.message_size there"));
            continue;
        }
        let with_time_left = |item: &Item| {
            let mut command: Fields = (*item.message).clone();
            let seconds = queue.remaining(item).map(|left| left.as_millis().div_ceil(1000));
            command.hints.expiry = seconds.map(|seconds| seconds.try_into().unwrap_or(u32::MAX));
            command
        };
        let bytes = bundle::pack(&lease.iter().map(with_time_left).collect::<Vec<Fields>>(), 9)?;
        return Ok(Some((lease, bytes)));
    }
    Ok(None)
}
