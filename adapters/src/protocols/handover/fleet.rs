//! The fleet's exchanges within a contact. A request is one datagram, and its answer is fetched block by block.

use coap_lite::{MessageClass, Packet, ResponseType};
use waystation_store::wire::{Malformed, Put, Reader};

use super::wire::{BLOCK, Block};
use crate::{
    api::fleet::{Fleet, FleetExchange, MAX_FLEET_ANSWER, Permit},
    protocols::coap::packet::{self, failure},
};

/// An exchange's number in the session, and the offset in its answer.
pub type Place = (u64, usize);

/// The train's side. It keeps the last answer, since the station may ask for any block of it again.
#[derive(Default)]
pub struct FleetAnswers(Option<(u64, Vec<u8>)>);

impl FleetAnswers {
    pub fn serve(&mut self, fleet: &dyn Fleet, payload: &[u8]) -> Result<Packet, Malformed> {
        let input = &mut Reader(payload);
        let (number, offset): Place = (input.varint()?, input.number()?);
        if offset == 0 && self.0.as_ref().is_none_or(|(last, _)| *last < number) {
            match fleet.serve(input.rest()) {
                Ok(answer) => self.0 = Some((number, answer)),
                Err(cause) => return Ok(failure(ResponseType::BadRequest, cause)),
            }
        }
        let (_, answer) = self.0.as_ref().filter(|(last, _)| *last == number).ok_or(Malformed)?;
        let bytes = answer.get(offset..).and_then(|rest| rest.chunks(BLOCK).next()).ok_or(Malformed)?;
        let mut response = packet::response(ResponseType::Content);
        response.payload = Block { bundle: number, len: answer.len(), offset, bytes }.encode();
        Ok(response)
    }
}

/// The station's side.
pub struct FleetRequests {
    exchange: Box<dyn FleetExchange>,
    number: u64,
    request: Option<Vec<u8>>,
    answer: Vec<u8>,
    is_asked: bool,
    /// The next request is made even with nothing to say.
    pub polls: bool,
}

impl FleetRequests {
    pub fn new(exchange: Box<dyn FleetExchange>) -> Self {
        Self { exchange, number: 0, request: None, answer: Vec::new(), is_asked: false, polls: true }
    }

    pub fn permit(&self) -> Permit {
        self.exchange.permit()
    }

    fn place(&self) -> Place {
        (self.number, self.answer.len())
    }

    /// The datagram's payload, if one is due.
    pub fn advance(&mut self) -> Option<(Place, Vec<u8>)> {
        if self.is_asked {
            return None;
        }
        if self.request.is_none() {
            self.request = self.exchange.request(std::mem::take(&mut self.polls));
        }
        let (request, mut payload) = (self.request.as_ref()?, Vec::new());
        payload.varint(self.number);
        payload.varint(self.answer.len() as u64);
        payload.extend(request.iter().filter(|_| self.answer.is_empty()));
        self.is_asked = true;
        Some((self.place(), payload))
    }

    pub fn lost(&mut self, place: Place) {
        self.is_asked &= place != self.place();
    }

    /// After an error there are no more exchanges in this contact.
    pub fn answered(&mut self, place: Place, response: &Packet) -> Result<(), String> {
        if place != self.place() {
            return Ok(());
        }
        let is_content = response.header.code == MessageClass::Response(ResponseType::Content);
        let fits =
            |block: &Block<'_>| is_content && (block.bundle, block.offset) == place && block.len <= MAX_FLEET_ANSWER;
        let block = Block::decode(&response.payload).ok().filter(fits);
        let block = block.ok_or_else(|| crate::common::secrets::quote(&response.payload))?;
        self.answer.extend_from_slice(block.bytes);
        self.is_asked = false;
        if self.answer.len() < block.len {
            return Ok(());
        }
        (self.number, self.request) = (self.number + 1, None);
        self.exchange.answered(&std::mem::take(&mut self.answer))
    }
}
