//! Sends a message as a request, in blocks if it is large (RFC 7959), and interprets the response.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use coap_lite::{CoapOption, MessageClass, Packet, RequestType};
use percent_encoding::percent_decode_str;
use url::Url;
use waystation_store::Fields;

use super::client::Client;
use crate::{
    api::uplink::{Answer, Fault, Link, Outage, Outbox, Uplink, UplinkContext, Window},
    common::{envelope, secrets::quote},
    net::Remote,
    protocols::coap::{
        formats,
        packet::{self, Block},
    },
};

/// The largest request that is expected to avoid IP fragmentation (RFC 7252, section 4.6).
const DATAGRAM: usize = 1152;
/// The header, the token, and the options that a transfer adds.
const OVERHEAD: usize = 80;
/// The largest payload sent as one IP-fragmented datagram to a server without block-wise transfer.
const MAX_WHOLE: usize = 8 << 10;
pub const MAX_OPTION: usize = 255;
const MAX_RETRY_AFTER: u32 = 3600;

pub struct CoapUplink(pub Arc<Options>);

pub struct Options {
    pub remote: Remote,
    pub url: Url,
    pub psk: Option<(Vec<u8>, Vec<u8>)>,
    pub method: RequestType,
    pub stamps: bool,
    /// The server has confirmed a message, so it accepts the options that a request without blocks carries.
    pub has_confirmed: AtomicBool,
}

#[async_trait]
impl Uplink for CoapUplink {
    fn window(&self) -> Window {
        Window { batch: 1, batches: 16 }
    }

    async fn connect(&self, _: &UplinkContext) -> Result<Box<dyn Link>, Fault> {
        let (options, mut client) = (Arc::clone(&self.0), self.0.open().await?);
        Ok(Outbox::spawn(|outbox| async move {
            let fault = tokio::select! {
                Err(fault) = options.converse(&mut client, &outbox) => fault,
                () = outbox.closed() => Fault::outage("the uplink has stopped"),
            };
            client.close().await;
            fault
        }))
    }
}

impl Options {
    async fn open(&self) -> Result<Client, Fault> {
        Client::open(&self.remote, self.psk.as_ref()).await
    }

    async fn converse(&self, client: &mut Client, outbox: &Outbox) -> Result<std::convert::Infallible, Fault> {
        loop {
            for (ticket, message) in outbox.next(1).await {
                if client.is_spent() {
                    std::mem::replace(client, self.open().await?).close().await;
                }
                match self.deliver(client, &message, outbox).await {
                    Ok(()) => outbox.answer(ticket, Answer::Confirmed),
                    Err(Fault::Rejected(reason)) => outbox.answer(ticket, Answer::Rejected(reason)),
                    Err(Fault::Outage(outage)) if outage.is_refusal() => outbox.answer(ticket, Answer::Retry(outage)),
                    Err(outage) => return Err(outage),
                }
            }
        }
    }

    fn request(&self, message: &Fields) -> Result<Packet, Fault> {
        let decoded = |text: &str| percent_decode_str(text).collect::<Vec<u8>>();
        let base = self.url.path().split('/').filter(|level| !level.is_empty()).map(decoded);
        let path = base.chain(message.topic.split('/').map(Into::into)).map(|level| (CoapOption::UriPath, level));
        let stamps = [
            Some(format!("id={}", message.id_text())),
            Some(format!("origin={}", message.origin)),
            Some(format!("time={}", envelope::format_time(message.time))),
            envelope::time_quality(message).map(|quality| format!("time_quality={quality}")),
        ];
        let stamps = stamps.into_iter().flatten().filter(|stamp| self.stamps && stamp.len() <= MAX_OPTION);
        let query = self.url.query().into_iter().flat_map(|query| query.split('&')).map(decoded);
        let mut request = Packet::new();
        request.header.code = MessageClass::Request(self.method);
        for (option, value) in path.chain(query.chain(stamps.map(Into::into)).map(|part| (CoapOption::UriQuery, part)))
        {
            // RFC 7252, section 5.10.1. A server that resolved `.` or `..` would let a topic escape the URL's path.
            if value.len() > MAX_OPTION || value == b"." || value == b".." {
                return Err(Fault::Rejected(crate::api::uplink::unsendable(
                    "a level of its topic is . or .., or is longer than CoAP's 255 bytes",
                )));
            }
            request.add_option(option, value);
        }
        if let Some(format) = message.hints.content_type.as_deref().and_then(formats::format_of) {
            packet::put_uint(&mut request, CoapOption::ContentFormat, format.into());
        }
        Ok(request)
    }

    async fn deliver(&self, client: &mut Client, message: &Fields, outbox: &Outbox) -> Result<(), Fault> {
        let (bare, payload) = (self.request(message)?, &message.payload[..]);
        let room = DATAGRAM.saturating_sub(packet::encode(&bare).len() + OVERHEAD);
        let mut size = if payload.len() <= room { None } else { Some(1 << room.clamp(64, Block::MAX_SIZE).ilog2()) };
        let (mut offset, mut echo, tag) = (0, None::<Vec<u8>>, crate::common::random::<4>());
        let mut went_whole = false;
        loop {
            let (mut request, end) =
                (bare.clone(), size.map_or(payload.len(), |size| payload.len().min(offset + size)));
            request.payload = payload[offset..end].into();
            if let Some(size) = size {
                Block { number: offset / size, more: end < payload.len(), size }.put(&mut request, CoapOption::Block1);
                packet::put_uint(&mut request, CoapOption::Size1, payload.len() as u32);
                request.add_option(packet::REQUEST_TAG, tag.into());
            }
            echo.iter().for_each(|echo| request.add_option(packet::ECHO, echo.clone()));
            let response = client.exchange(request).await?;
            let code = u8::from(response.header.code);
            let preferred = Block::of(&response, CoapOption::Block1).flatten().map(|block| block.size);
            let smaller = preferred.filter(|preferred| *preferred < size.unwrap_or(payload.len()));
            match (code >> 5, code & 31, response.get_first_option(packet::ECHO)) {
                (2, ..) if end < payload.len() && preferred.is_some() => {
                    outbox.note_progress();
                    (offset, size) = (end, smaller.or(size));
                }
                (2, detail, _) if end == payload.len() && detail != 31 => {
                    self.has_confirmed.store(true, Ordering::Relaxed);
                    return Ok(());
                }
                // The server treated the first block as the whole body, or does not support Block1.
                (2, ..) | (4, 2, _) if offset == 0 && size.is_some() && !std::mem::replace(&mut went_whole, true) => {
                    if payload.len() > MAX_WHOLE && (code >> 5 == 2 || self.has_confirmed.load(Ordering::Relaxed)) {
                        return Err(Fault::Rejected("it is too large for a server that takes no blocks".into()));
                    }
                    size = size.filter(|_| payload.len() > MAX_WHOLE);
                }
                (2, ..) => return Err(Fault::outage("the server does not follow a block-wise upload")),
                (4, 13, _) if smaller.is_some() => (offset, size) = (0, smaller),
                // RFC 9175: the server wants proof that this address is ours.
                (4, 1, Some(challenge)) if echo.is_none() => echo = Some(challenge.clone()),
                _ => return Err(refusal(&response)),
            }
        }
    }
}

fn refusal(response: &Packet) -> Fault {
    let code = u8::from(response.header.code);
    let cause = format!("CoAP {}.{:02} {}", code >> 5, code & 31, quote(&response.payload)).trim_end().to_owned();
    let advice = match (code >> 5, code & 31) {
        (4, 13) => return Fault::Rejected(format!("it is too large: {cause}")),
        (4, 0 | 15 | 22) => return Fault::Rejected(cause),
        (4, 3) => return Fault::Outage(Outage::refusal(cause + "; check psk, and what the server allows it")),
        (4, 1) => "; check psk, and what the server allows it",
        (4, 2) => "; if the server takes no query, set stamps: false",
        (4, 4 | 5) => "; check the URL's path, and method",
        _ => "",
    };
    let pause =
        packet::uint(response, CoapOption::MaxAge).filter(|_| matches!((code >> 5, code & 31), (5, 3) | (4, 29)));
    let retry_after =
        pause.filter(|seconds| *seconds > 0).map(|seconds| Duration::from_secs(seconds.min(MAX_RETRY_AFTER).into()));
    Fault::Outage(Outage { cause: cause + advice, retry_after })
}
