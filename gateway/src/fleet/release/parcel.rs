//! A parcel: what the operator sends to one node, sealed to that node (HPKE, RFC 9180) and then signed.

use std::io::{Read, Write};

use bytes::Bytes;
use flate2::{Compression, read::DeflateDecoder, write::DeflateEncoder};
use hpke::{
    Deserializable, Kem, OpModeR, OpModeS, Serializable, aead::ChaCha20Poly1305, kdf::HkdfSha256, kem::X25519HkdfSha256,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    config::{PublicKey, SecretKey, release::Release},
    fleet::saved::{decode, encode},
};

pub const MAX_PARCEL: usize = 256 << 10;
const MAX_INFLATED: usize = 1 << 20;
const SIGNED_AS: &str = "parcel";
const SEALED_AS: &[u8] = b"waystation parcel";

type Sealing = X25519HkdfSha256;

/// Each lane has its own rising numbers, and only its newest parcel for a node travels.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Lane {
    Release,
    /// The line's key.
    Key,
    Ask,
}

#[derive(Serialize, Deserialize)]
pub enum Content {
    Release {
        release: Release,
        /// It is meant to refuse devices, or to stop routing something.
        stops_readings: bool,
        /// A trusted key, and the key that takes its place.
        successor: Option<(PublicKey, PublicKey)>,
    },
    /// The release before.
    Back,
    NewKey(String),
    RetireKeys,
    Ask(Ask),
}

#[derive(Serialize, Deserialize)]
pub enum Ask {
    DeadRetry(String),
    Log,
    Doctor,
    Restart,
}

#[derive(Serialize, Deserialize)]
struct Signed {
    signer: Option<PublicKey>,
    body: Bytes,
    #[serde(default)]
    signature: Bytes,
}

#[derive(Serialize, Deserialize)]
struct Body {
    node: String,
    lane: Lane,
    number: u64,
    encapsulated: Bytes,
    sealed: Bytes,
}

/// A parcel that a trusted key has signed for this node.
pub struct Verified(Body);

impl Lane {
    pub const ALL: [Self; 3] = [Self::Release, Self::Key, Self::Ask];

    pub fn name(self) -> &'static str {
        ["release", "key", "ask"][self as usize]
    }
}

impl Content {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Release { .. } | Self::Back => Lane::Release,
            Self::NewKey(_) | Self::RetireKeys => Lane::Key,
            Self::Ask(_) => Lane::Ask,
        }
    }

    /// `sealing` is as the node reports it.
    pub fn pack(&self, operator: &SecretKey, node: &str, sealing: &str, number: u64) -> Result<Vec<u8>, String> {
        let to = hex::decode(sealing).ok().and_then(|key| <Sealing as Kem>::PublicKey::from_bytes(&key).ok());
        let (to, plain) = (to.ok_or("its key for sealing is malformed")?, encode(self));
        let (encapsulated, sealed) = hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, Sealing>(
            &OpModeS::Base,
            &to,
            SEALED_AS,
            &deflate(&plain),
            &encode(&(node, number)),
        )
        .map_err(|error| format!("it cannot be sealed: {error}"))?;
        let encapsulated = encapsulated.to_bytes().to_vec().into();
        let body = encode(&Body { node: node.into(), lane: self.lane(), number, encapsulated, sealed: sealed.into() });
        let signature = operator.sign(SIGNED_AS, &body).into();
        let parcel = encode(&Signed { signer: Some(operator.public()), body: body.into(), signature });
        let fits = parcel.len() <= MAX_PARCEL && plain.len() <= MAX_INFLATED;
        fits.then_some(parcel).ok_or("a release may have 1 MiB with its files, and 256 KiB once compressed".into())
    }
}

pub fn digest(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref())
}

pub fn deflate(bytes: &[u8]) -> Vec<u8> {
    let mut packer = DeflateEncoder::new(Vec::new(), Compression::best());
    packer.write_all(bytes).and_then(|()| packer.finish()).unwrap_or_default()
}

pub fn inflate(bytes: &[u8], most: usize) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    DeflateDecoder::new(bytes).take(most as u64).read_to_end(&mut out).ok().map(|_| out)
}

/// The public key to which a node's parcels are sealed, in hex.
pub fn sealing_key(own: &SecretKey) -> String {
    hex::encode(Sealing::derive_keypair(&own.derive("sealing")).1.to_bytes())
}

/// `newest` is the highest number that this node has taken in the lane. The error is the reason for the hub.
pub fn verify(parcel: &[u8], trust: &[PublicKey], node: &str, lane: Lane, newest: u64) -> Result<Verified, String> {
    let Signed { signer, body, signature } = decode(parcel).ok_or("it is malformed, or was altered")?;
    let signer = signer.filter(|_| !signature.is_empty()).ok_or("it is unsigned")?;
    if !signer.verifies(SIGNED_AS, &body, &signature) {
        return Err("it was altered: its signature does not match".into());
    }
    if !trust.contains(&signer) {
        return Err(format!("it is signed by {signer}, which this node does not trust"));
    }
    match decode::<Body>(&body).ok_or("it is of a kind that this version does not know")? {
        body if body.node != node => Err(format!("it is for another node, {:?}", body.node)),
        body if body.lane != lane => Err(format!("it is no {}", lane.name())),
        body if body.number <= newest => {
            Err(format!("it is older: its number is {}, and {newest} was taken", body.number))
        }
        body => Ok(Verified(body)),
    }
}

impl Verified {
    pub fn number(&self) -> u64 {
        self.0.number
    }

    pub fn open(&self, own: &SecretKey) -> Result<Content, String> {
        let Body { node, lane, number, encapsulated, sealed } = &self.0;
        let plain = <Sealing as Kem>::EncappedKey::from_bytes(encapsulated).and_then(|encapsulated| {
            hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Sealing>(
                &OpModeR::Base,
                &Sealing::derive_keypair(&own.derive("sealing")).0,
                &encapsulated,
                SEALED_AS,
                sealed,
                &encode(&(node, number)),
            )
        });
        let plain = plain.map_err(|_| "it is sealed to another key; was the node's card replaced?")?;
        let content = inflate(&plain, MAX_INFLATED).and_then(|plain| decode::<Content>(&plain));
        content
            .filter(|content| content.lane() == *lane)
            .ok_or("it is of a kind that this version does not know".into())
    }
}
