//! The normalized message that every listener makes and every uplink sends.

use std::{ops::Deref, sync::Arc};

use bytes::Bytes;
use bytestring::ByteString;

use crate::{
    Id, Priority,
    wire::{Malformed, Put, Reader},
};

/// Immutable and cheap to clone. It holds no acknowledgement state.
#[derive(Debug, Clone, Eq)]
pub struct Message {
    fields: Arc<Fields>,
    hops: u32,
    /// Its fields keep no larger buffer alive.
    is_detached: bool,
}

/// What a [`Message`] is made of.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Fields {
    pub id: Id,
    /// The node that first received it.
    pub origin: ByteString,
    pub topic: ByteString,
    /// When the origin received it, in milliseconds since 1970.
    pub time: i64,
    pub time_quality: TimeQuality,
    /// The origin's monotonic clock at that moment, in milliseconds. Meaningful only to the run that set it.
    pub offset: u64,
    pub hints: Hints,
    pub payload: Bytes,
}

/// How far a message's time can be trusted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum TimeQuality {
    /// Read from the origin's system clock.
    #[default]
    Local = 0,
    /// Worked out from the monotonic offset, once the true time was known.
    Corrected = 1,
    /// From a clock known to be wrong, and beyond correction.
    Uncertain = 2,
}

/// What the sender said about the payload and its delivery.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Hints {
    pub qos: u8,
    pub retain: bool,
    /// The sender declared the payload to be UTF-8.
    pub utf8: bool,
    /// Seconds after which local subscribers should not get it.
    pub expiry: Option<u32>,
    pub content_type: Option<ByteString>,
    pub response_topic: Option<ByteString>,
    pub correlation: Option<Bytes>,
    /// The id as other software wrote it; [`Fields::id`] is then its hash.
    pub foreign_id: Option<ByteString>,
    /// The CloudEvents `type` that it arrived with.
    pub event_type: Option<ByteString>,
    /// MQTT 5 user properties and CloudEvents extensions, in order.
    pub headers: Vec<(ByteString, ByteString)>,
}

impl From<Fields> for Message {
    fn from(fields: Fields) -> Self {
        Self { fields: Arc::new(fields), hops: 0, is_detached: false }
    }
}

impl PartialEq for Message {
    /// Two copies are the same message, however each has travelled.
    fn eq(&self, other: &Self) -> bool {
        self.fields == other.fields
    }
}

impl Deref for Message {
    type Target = Fields;

    fn deref(&self) -> &Fields {
        &self.fields
    }
}

impl Message {
    /// An upper bound on this copy's gateway-to-gateway hops. It is zero at the origin.
    pub fn hops(&self) -> u32 {
        self.hops
    }

    #[must_use]
    pub fn with_hops(self, hops: u32) -> Self {
        Self { hops, ..self }
    }

    /// Changes this copy alone. That is cheap while it has no clones.
    #[doc(hidden)]
    pub fn fields_mut(&mut self) -> &mut Fields {
        Arc::make_mut(&mut self.fields)
    }

    /// Says that the buffer which it was read into holds little else, so [`Self::detached`] need not copy it.
    #[doc(hidden)]
    pub fn mark_detached(&mut self) {
        self.is_detached = true;
    }

    /// As it is sent to the next gateway, which learns its priority from it.
    #[must_use]
    pub fn at_priority(&self, priority: Priority) -> Self {
        if self.hints.priority() == priority {
            return self.clone();
        }
        let mut fields = Fields::clone(self);
        fields.hints.set_priority(priority);
        Self::from(fields).with_hops(self.hops)
    }

    /// A copy that keeps no larger buffer alive, for holding long after the read that brought it.
    pub fn detached(&self) -> Self {
        if self.is_detached {
            return self.clone();
        }
        let mut bytes = Vec::with_capacity(self.weight());
        self.encode(&mut bytes);
        match Fields::decode(&bytes.into_boxed_slice().into()) {
            Ok(fields) => Self { fields: Arc::new(fields), hops: self.hops, is_detached: true },
            Err(Malformed) => self.clone(),
        }
    }

    /// Copies that share one buffer, which costs less than [`Self::detached`] for each. Any of them keeps all of it alive.
    #[doc(hidden)]
    pub fn packed(messages: &[&Self]) -> Arc<[Self]> {
        let mut bytes = Vec::with_capacity(messages.iter().map(|message| message.weight()).sum());
        let encode = |message: &&Self| {
            let start = bytes.len();
            message.encode(&mut bytes);
            start..bytes.len()
        };
        let extents: Vec<_> = messages.iter().map(encode).collect();
        let bytes = Bytes::from(bytes);
        let decode = |(message, extent): (&&Self, _)| match Fields::decode(&bytes.slice(extent)) {
            Ok(fields) => Self::from(fields).with_hops(message.hops),
            Err(Malformed) => Self::clone(message),
        };
        messages.iter().zip(extents).map(decode).collect()
    }
}

impl Fields {
    /// Dates it by the reading's own time, which no gateway corrects.
    pub fn set_own_time(&mut self, time: i64) {
        (self.time, self.time_quality) = (time, TimeQuality::Local);
        if !self.hints.has_note(Hints::OWN_TIME) {
            self.hints.add_note(Hints::OWN_TIME);
        }
    }

    /// The id as peers see it.
    pub fn id_text(&self) -> String {
        self.hints.foreign_id.as_ref().map_or_else(|| self.id.to_string(), ToString::to_string)
    }

    /// An upper bound on the encoded size, which is what byte limits count.
    pub fn weight(&self) -> usize {
        let hints = &self.hints;
        let optional: usize = hints.optional().iter().flatten().map(|field| field.len() + 4).sum();
        let headers: usize = hints.headers.iter().map(|(name, value)| name.len() + value.len() + 8).sum();
        64 + self.origin.len() + self.topic.len() + self.payload.len() + optional + headers
    }

    /// The journal's encoding. The id comes first, so that it can be read alone.
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.id.encode(out);
        out.signed(self.time);
        out.push(self.time_quality as u8);
        out.varint(self.offset);
        out.blob(&self.origin);
        out.blob(&self.topic);
        self.hints.encode(out);
        out.extend_from_slice(&self.payload);
    }

    /// The fields are slices of `bytes`.
    pub fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        let input = &mut Reader(bytes);
        Ok(Self {
            id: Id::decode(input)?,
            time: input.signed()?,
            time_quality: input.byte()?.try_into()?,
            offset: input.varint()?,
            origin: input.shared_text(bytes)?,
            topic: input.shared_text(bytes)?,
            hints: Hints::decode(input, bytes)?,
            payload: bytes.slice_ref(input.rest()),
        })
    }
}

impl TryFrom<u8> for TimeQuality {
    type Error = Malformed;

    fn try_from(code: u8) -> Result<Self, Malformed> {
        [Self::Local, Self::Corrected, Self::Uncertain].get(usize::from(code)).copied().ok_or(Malformed)
    }
}

impl Hints {
    const RETAIN: u64 = 1 << 2;
    const UTF8: u64 = 1 << 3;
    const EXPIRY: u64 = 1 << 4;
    const HEADERS: u64 = 1 << 5;
    /// The first of the bits that say which of [`Self::optional`] follow.
    const OPTIONAL: u64 = 1 << 6;

    /// A note is a header under this name whose value starts with NUL. No release sends such a header to a far end or a
    /// subscriber, and every release keeps it through a handover.
    pub const NOTE: &str = "x-waystation";

    const PRIORITY: &str = "priority ";
    /// The note for a time that is the reading's own, and not from the origin's clock.
    pub const OWN_TIME: &str = "own time";

    /// Records something about the message that the other fields have no place for.
    pub fn add_note(&mut self, note: &str) {
        self.headers.push((Self::NOTE.into(), ["\0", note].concat().into()));
    }

    pub fn notes(&self) -> impl Iterator<Item = &str> {
        self.headers.iter().filter_map(Self::as_note)
    }

    pub fn has_note(&self, wanted: &str) -> bool {
        self.notes().any(|note| note == wanted)
    }

    pub fn remove_notes(&mut self, is_unwanted: impl Fn(&str) -> bool) {
        self.headers.retain(|header| !Self::as_note(header).is_some_and(&is_unwanted));
    }

    /// The priority that the last gateway gave it.
    pub fn priority(&self) -> Priority {
        let name = self.notes().find_map(|note| note.strip_prefix(Self::PRIORITY));
        name.and_then(Priority::from_name).unwrap_or_default()
    }

    pub fn set_priority(&mut self, priority: Priority) {
        self.remove_notes(|note| note.starts_with(Self::PRIORITY));
        if priority != Priority::Normal {
            self.add_note(&[Self::PRIORITY, priority.name()].concat());
        }
    }

    /// The headers that are no notes.
    pub fn senders_headers(&self) -> impl Iterator<Item = &(ByteString, ByteString)> {
        self.headers.iter().filter(|header| Self::as_note(header).is_none())
    }

    pub fn as_note((name, value): &(ByteString, ByteString)) -> Option<&str> {
        value.strip_prefix('\0').filter(|_| name == Self::NOTE)
    }

    fn optional(&self) -> [Option<&Bytes>; 5] {
        [
            self.content_type.as_ref().map(ByteString::as_bytes),
            self.response_topic.as_ref().map(ByteString::as_bytes),
            self.correlation.as_ref(),
            self.foreign_id.as_ref().map(ByteString::as_bytes),
            self.event_type.as_ref().map(ByteString::as_bytes),
        ]
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let bit = |set: bool, bit: u64| if set { bit } else { 0 };
        let optional = self.optional();
        let present: u64 = (0..).zip(optional).map(|(n, field)| bit(field.is_some(), Self::OPTIONAL << n)).sum();
        out.varint(
            u64::from(self.qos)
                | bit(self.retain, Self::RETAIN)
                | bit(self.utf8, Self::UTF8)
                | bit(self.expiry.is_some(), Self::EXPIRY)
                | bit(!self.headers.is_empty(), Self::HEADERS)
                | present,
        );
        if let Some(expiry) = self.expiry {
            out.varint(expiry.into());
        }
        optional.into_iter().flatten().for_each(|field| out.blob(field));
        if !self.headers.is_empty() {
            out.varint(self.headers.len() as u64);
            for (name, value) in &self.headers {
                out.blob(name);
                out.blob(value);
            }
        }
    }

    /// `input` must be reading `whole`.
    pub fn decode(input: &mut Reader<'_>, whole: &Bytes) -> Result<Self, Malformed> {
        let flags = input.varint()?;
        if flags & 3 == 3 || flags >= Self::OPTIONAL << 5 {
            return Err(Malformed);
        }
        let has = |bit: u64| flags & bit != 0;
        let expiry = has(Self::EXPIRY).then(|| input.number()).transpose()?;
        let mut optional = |n: u32| has(Self::OPTIONAL << n).then(|| Ok(whole.slice_ref(input.blob()?))).transpose();
        let text = |field: Option<Bytes>| field.map(ByteString::try_from).transpose().map_err(|_| Malformed);
        let mut hints = Self {
            qos: (flags & 3) as u8,
            retain: has(Self::RETAIN),
            utf8: has(Self::UTF8),
            expiry,
            content_type: text(optional(0)?)?,
            response_topic: text(optional(1)?)?,
            correlation: optional(2)?,
            foreign_id: text(optional(3)?)?,
            event_type: text(optional(4)?)?,
            headers: Vec::new(),
        };
        if has(Self::HEADERS) {
            for _ in 0..input.number::<u16>()? {
                hints.headers.push((input.shared_text(whole)?, input.shared_text(whole)?));
            }
        }
        Ok(hints)
    }
}

impl Reader<'_> {
    /// A length-prefixed string as a slice of `whole`, which this reader must be reading.
    pub fn shared_text(&mut self, whole: &Bytes) -> Result<ByteString, Malformed> {
        whole.slice_ref(self.blob()?).try_into().map_err(|_| Malformed)
    }
}
