//! Ed25519 keys. What is signed is the exact bytes, after a prefix that names their kind.

use std::{fmt, io::Read, path::Path, str::FromStr, sync::Arc};

use ring::{
    hmac,
    signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use waystation_adapters::common::text;

/// It starts a secret key's text, so that one is never taken for a public key.
const SECRET: &str = "waystation-secret-";

/// Written as 64 hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PublicKey([u8; 32]);

#[derive(Clone)]
pub struct SecretKey {
    seed: [u8; 32],
    pair: Arc<Ed25519KeyPair>,
}

fn prefixed(kind: &str, bytes: &[u8]) -> Vec<u8> {
    [b"waystation ", kind.as_bytes(), b"\0", bytes].concat()
}

impl PublicKey {
    pub fn verifies(&self, kind: &str, bytes: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, self.0).verify(&prefixed(kind, bytes), signature).is_ok()
    }
}

impl SecretKey {
    pub fn random() -> Self {
        Self::from_seed(waystation_adapters::common::random())
    }

    #[expect(clippy::expect_used, reason = "any 32 bytes are a seed")]
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self { seed, pair: Ed25519KeyPair::from_seed_unchecked(&seed).expect("a seed has 32 bytes").into() }
    }

    pub fn read(path: &Path) -> Result<Self, String> {
        let (mut bytes, fault) = (Vec::new(), |cause: String| format!("cannot read {}: {cause}", path.display()));
        let read = std::fs::File::open(path).and_then(|file| file.take(4096).read_to_end(&mut bytes));
        read.map_err(|error| fault(text::describe(&error)))?;
        text::decode(&bytes)
            .map_err(|error| fault(error.to_string()))?
            .parse()
            .map_err(|cause: &str| fault(cause.into()))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(std::array::from_fn(|at| self.pair.public_key().as_ref()[at]))
    }

    pub fn sign(&self, kind: &str, bytes: &[u8]) -> Vec<u8> {
        self.pair.sign(&prefixed(kind, bytes)).as_ref().into()
    }

    /// A secret for another purpose, from which this key cannot be worked out.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.seed), &prefixed(purpose, &[]));
        std::array::from_fn(|at| tag.as_ref()[at])
    }

    /// As it is written in its file.
    pub fn reveal(&self) -> String {
        format!("{SECRET}{}", hex::encode(self.seed))
    }
}

fn bytes_of(text: &str) -> Option<[u8; 32]> {
    hex::decode(text).ok()?.try_into().ok()
}

impl FromStr for SecretKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let seed = text.trim().strip_prefix(SECRET).and_then(bytes_of);
        seed.map(Self::from_seed).ok_or("it is not a secret key as `waystation fleet keygen` writes it")
    }
}

impl FromStr for PublicKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.starts_with(SECRET) {
            return Err("this is a secret key; give the public key that `waystation fleet keygen` printed");
        }
        bytes_of(text.trim()).map(Self).ok_or("a public key is 64 hex digits, as `waystation fleet keygen` prints it")
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the secret key of {}", self.public())
    }
}

impl Serialize for PublicKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}
