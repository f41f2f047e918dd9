//! Bodies that take more than one datagram (RFC 7959).

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use coap_lite::{CoapOption, Packet, ResponseType};
use waystation_store::Message;

use super::{
    exchange::Peer,
    formats,
    packet::{self, Block, REQUEST_TAG},
};
use crate::{
    api::settings::Limits,
    common::budget::{Budget, Share},
};

/// A transfer that has been silent for this long is dropped.
const ABANDONED_AFTER: Duration = Duration::from_secs(247);
/// When the table is full, a transfer that has been silent for this long is evicted.
const STALE_AFTER: Duration = Duration::from_secs(10);
const DOWNLOAD_BYTES: usize = 16 << 20;
/// Room in a response for all that is not payload: header, token and options.
const ENVELOPE: usize = 50;

/// What a GET is answered with.
#[derive(Debug, Clone)]
pub struct Body {
    pub bytes: Bytes,
    pub format: Option<u16>,
    tag: [u8; 4],
}

impl Body {
    pub fn new(bytes: Bytes, format: Option<u16>) -> Self {
        Self { tag: (hash(&bytes) as u32).to_be_bytes(), bytes, format }
    }

    /// Whether the body's format matches a request's Accept option.
    pub fn satisfies(&self, accept: Option<u32>) -> bool {
        accept.zip(self.format).is_none_or(|(wanted, format)| wanted == u32::from(format))
    }

    pub fn of(message: &Message) -> Self {
        let format = message.hints.content_type.as_deref().and_then(formats::format_of);
        Self { bytes: message.payload.clone(), format, tag: (hash(&message.id) as u32).to_be_bytes() }
    }
}

fn hash(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

struct Upload {
    /// A hash of the path and the Request-Tag.
    resource: u64,
    peer: Peer,
    ip: IpAddr,
    token: Vec<u8>,
    /// A later upload to the same resource has begun, so only a block with this upload's token continues it.
    overtaken: bool,
    bytes: Vec<u8>,
    share: Share,
    heard: Instant,
}

/// A snapshot of a body, taken at its first block, so that a download never mixes two values.
struct Download {
    body: Body,
    _share: Share,
    heard: Instant,
    /// The last block has been sent. The body is kept in case that block is requested again.
    finished: bool,
}

pub struct Transfers {
    uploads: Vec<Upload>,
    downloads: HashMap<(Peer, String), Download>,
    budget: Arc<Budget>,
    /// Separate from the upload budget, since any client with read access can start a download and abandon it.
    download_budget: Arc<Budget>,
    max_transfers: usize,
    max_size: usize,
}

impl Transfers {
    pub fn new(limits: &Limits, budget: Arc<Budget>) -> Self {
        let (max_transfers, max_size) = (limits.transfers, limits.message_size.bytes());
        Self {
            uploads: Vec::new(),
            downloads: HashMap::new(),
            download_budget: Budget::new(DOWNLOAD_BYTES.max(2 * max_size)),
            budget,
            max_transfers,
            max_size,
        }
    }

    /// Returns the request's whole body, or else the response to send: 2.31 while blocks are missing, or an error.
    pub fn receive(
        &mut self,
        peer: Peer,
        ip: IpAddr,
        path: &str,
        request: &mut Packet,
        now: Instant,
    ) -> Result<Vec<u8>, Packet> {
        let Some(block) = Block::of(request, CoapOption::Block1) else {
            return Ok(std::mem::take(&mut request.payload));
        };
        let block = block
            .filter(|block| request.payload.len() == block.size || (!block.more && request.payload.len() < block.size));
        let block = block
            .ok_or_else(|| packet::failure(ResponseType::BadRequest, "the payload does not fit its Block1 option"))?;
        let tag = request.get_first_option(REQUEST_TAG);
        let (resource, token, end) = (hash(&(path, tag)), request.get_token(), block.offset() + request.payload.len());

        let mut upload = if block.number == 0 {
            self.uploads.retain_mut(|upload| {
                let rival = upload.resource == resource && upload.peer == peer;
                upload.overtaken |= rival;
                !(rival && upload.token == token)
            });
            Upload {
                resource,
                peer,
                ip,
                token: token.into(),
                overtaken: false,
                bytes: Vec::new(),
                share: self.budget.empty_share(),
                heard: now,
            }
        } else {
            // A NAT may have changed the port. Then the tag or the token must show that it is the same transfer.
            let marked =
                |upload: &Upload| tag.is_some_and(|tag| tag.len() >= 2) || (upload.token == token && token.len() >= 2);
            let moved = |upload: &Upload| matches!(upload.peer, Peer::Plain(_)) && upload.ip == ip && marked(upload);
            let ours = self
                .uploads
                .iter()
                .enumerate()
                .filter(|(_, upload)| upload.resource == resource && (upload.peer == peer || moved(upload)));
            let ours = ours.filter(|(_, upload)| !upload.overtaken || upload.token == token);
            let best =
                ours.max_by_key(|(at, upload)| (upload.peer == peer, upload.token == token, *at)).map(|(at, _)| at);
            self.uploads.remove(best.ok_or_else(incomplete)?)
        };
        if end.max(packet::uint(request, CoapOption::Size1).unwrap_or(0) as usize) > self.max_size {
            return Err(self.too_large());
        }
        if block.offset() == upload.bytes.len() {
            upload.bytes.extend_from_slice(&request.payload);
        } else if !block.more || upload.bytes.get(block.offset()..end) != Some(&request.payload) {
            // A block after a gap is refused. The earlier blocks are kept, in case the missing one follows.
            self.uploads.push(upload);
            return Err(incomplete());
        }
        if !block.more {
            return Ok(upload.bytes);
        }
        if self.uploads.len() >= self.max_transfers
            && self.uploads.first().is_some_and(|oldest| now - oldest.heard > STALE_AFTER)
        {
            self.uploads.remove(0);
        }
        if self.uploads.len() >= self.max_transfers {
            return Err(packet::unavailable("too many uploads are half done (limits.transfers)"));
        }
        if !upload.share.resize(upload.bytes.len()) {
            return Err(packet::unavailable("too many large bodies are half received"));
        }
        self.uploads.push(Upload { peer, heard: now, ..upload });
        let mut go_on = packet::response(ResponseType::Continue);
        block.put(&mut go_on, CoapOption::Block1);
        Err(go_on)
    }

    pub fn too_large(&self) -> Packet {
        let mut response = packet::failure(ResponseType::RequestEntityTooLarge, "larger than limits.message_size");
        packet::put_uint(&mut response, CoapOption::Size1, u32::try_from(self.max_size).unwrap_or(u32::MAX));
        response
    }

    /// The body whose first block this peer has been sent.
    pub fn begun(&self, peer: Peer, path: &str) -> Option<Body> {
        self.downloads.get(&(peer, path.into())).map(|download| download.body.clone())
    }

    /// When the peer last asked for a block, if it has not had the last one.
    pub fn fetching(&self, peer: Peer, path: &str) -> Option<Instant> {
        self.downloads.get(&(peer, path.into())).filter(|download| !download.finished).map(|download| download.heard)
    }

    /// A 2.05 with the block that was asked for, or a smaller one if only `allowance` bytes may be sent.
    pub fn send(
        &mut self,
        peer: Peer,
        path: &str,
        body: Body,
        asked: Option<Block>,
        allowance: usize,
        now: Instant,
    ) -> Packet {
        let (offset, len, room) =
            (asked.map_or(0, Block::offset), body.bytes.len(), allowance.saturating_sub(ENVELOPE));
        if offset > 0 && offset >= len {
            return packet::failure(ResponseType::BadOption, "there is no such block");
        }
        let mut size = asked.map_or(Block::MAX_SIZE, |block| block.size);
        while size > Block::MIN_SIZE && size.min(len - offset) > room {
            size /= 2;
        }
        let (mut response, more) = (packet::response(ResponseType::Content), offset + size < len);
        response.payload = body.bytes[offset..len.min(offset + size)].to_vec();
        body.format.inspect(|format| packet::put_uint(&mut response, CoapOption::ContentFormat, (*format).into()));
        if more || asked.is_some() {
            Block { number: offset / size, more, size }.put(&mut response, CoapOption::Block2);
            response.add_option(CoapOption::ETag, body.tag.into());
            packet::put_uint(&mut response, CoapOption::Size2, len as u32);
        }
        // Without room for a snapshot, later blocks come from the current value, and the ETag reveals a change.
        let key = (peer, path.to_owned());
        self.downloads.remove(&key);
        if let Some(share) =
            self.download_budget.take(len).filter(|_| (more || offset > 0) && self.downloads.len() < self.max_transfers)
        {
            self.downloads.insert(key, Download { body, _share: share, heard: now, finished: !more });
        }
        response
    }

    pub fn is_idle(&self) -> bool {
        self.uploads.is_empty() && self.downloads.is_empty()
    }

    pub fn tick(&mut self, now: Instant) {
        self.uploads.retain(|upload| now - upload.heard < ABANDONED_AFTER);
        self.downloads.retain(|_, download| now - download.heard < 3 * STALE_AFTER);
    }
}

fn incomplete() -> Packet {
    packet::failure(ResponseType::RequestEntityIncomplete, "an earlier block is missing; start again from block 0")
}
