//! Mosquitto's password file: `user:hash` on each line.

use std::{collections::HashMap, num::NonZeroU32, sync::Arc};

use argon2::{Argon2, PasswordHash, PasswordHasher, PasswordVerifier, password_hash::SaltString};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use parking_lot::Mutex;
use ring::{digest, hmac, pbkdf2};
use tokio::sync::Semaphore;

use super::{Denied, LineError};
use crate::common::{random, text};

/// One slow hash runs at a time, so a flood of guesses takes one core and one hash's memory at most.
static SLOW_LANE: Semaphore = Semaphore::const_new(1);
static SLOW_QUEUE: Semaphore = Semaphore::const_new(256);
static FAST_LANE: Semaphore = Semaphore::const_new(2);
static FAST_QUEUE: Semaphore = Semaphore::const_new(8192);

/// What Mosquitto 2.1 uses.
const PBKDF2_ROUNDS: NonZeroU32 = NonZeroU32::new(1000).expect("not zero");

pub struct Passwords {
    users: HashMap<String, Arc<User>>,
    cache_key: hmac::Key,
}

struct User {
    hash: Hash,
    /// A keyed hash of the password that last passed, so that a device which connects for each reading
    /// pays for the slow hash once.
    passed: Mutex<Option<hmac::Tag>>,
    /// Guesses at one user's password queue behind each other, and not in front of other users.
    turn: Semaphore,
}

enum Hash {
    /// `$6$salt$hash`: SHA-512 of the password and then the salt.
    Sha512 { salt: Vec<u8>, hash: Vec<u8> },
    /// `$7$rounds$salt$hash`.
    Pbkdf2 { rounds: NonZeroU32, salt: Vec<u8>, hash: Vec<u8> },
    /// A PHC string.
    Argon2(String),
}

/// The hashes that [`hash`] can write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// Mosquitto 2.0 reads it.
    Pbkdf2,
    /// Harder to guess at. Mosquitto reads it from 2.1 on.
    Argon2id,
}

pub fn hash(password: &[u8], method: Method) -> Result<String, argon2::password_hash::Error> {
    let salt: [u8; 12] = random();
    if method == Method::Argon2id {
        return Ok(Argon2::default().hash_password(password, &SaltString::encode_b64(&random::<16>())?)?.to_string());
    }
    let mut hash = [0; 64];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA512, PBKDF2_ROUNDS, &salt, password, &mut hash);
    Ok(format!("$7${PBKDF2_ROUNDS}${}${}", BASE64.encode(salt), BASE64.encode(hash)))
}

impl Hash {
    fn parse(text: &str) -> Option<Self> {
        let bytes = |field: &str| BASE64.decode(field).ok();
        let digest = |field: &str| bytes(field).filter(|hash| hash.len() == 64);
        match text.split('$').collect::<Vec<&str>>()[..] {
            ["", "6", salt, hash] => Some(Self::Sha512 { salt: bytes(salt)?, hash: digest(hash)? }),
            ["", "7", rounds, salt, hash] => {
                Some(Self::Pbkdf2 { rounds: rounds.parse().ok()?, salt: bytes(salt)?, hash: digest(hash)? })
            }
            ["", "argon2id", ..] => PasswordHash::new(text).ok()?.hash.map(|_| Self::Argon2(text.into())),
            _ => None,
        }
    }

    fn is_slow(&self) -> bool {
        match self {
            Self::Sha512 { .. } => false,
            Self::Pbkdf2 { rounds, .. } => rounds.get() > 5000,
            Self::Argon2(_) => true,
        }
    }

    fn verify(&self, password: &[u8]) -> bool {
        match self {
            Self::Sha512 { salt, hash } => {
                let found = digest::digest(&digest::SHA512, &[password, salt].concat());
                found.as_ref().iter().zip(hash).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
            }
            Self::Pbkdf2 { rounds, salt, hash } => {
                pbkdf2::verify(pbkdf2::PBKDF2_HMAC_SHA512, *rounds, salt, password, hash).is_ok()
            }
            Self::Argon2(text) => {
                PasswordHash::new(text).is_ok_and(|hash| Argon2::default().verify_password(password, &hash).is_ok())
            }
        }
    }
}

impl Passwords {
    pub fn parse(file: &str) -> Result<Self, LineError> {
        let mut users = HashMap::new();
        for (number, line) in text::entries(file) {
            let (name, hash) = line.split_once(':').ok_or((number, "write user:hash".to_owned()))?;
            let hash = Hash::parse(hash.trim()).ok_or_else(|| {
                (
                    number,
                    format!(
                        "the password of {name:?} is no $6$, $7$ or $argon2id$ hash; set it with `waystation passwd`"
                    ),
                )
            })?;
            let user = User { hash, passed: Mutex::new(None), turn: Semaphore::new(1) };
            // As in Mosquitto, the first line for a name counts.
            users.entry(name.trim().to_owned()).or_insert(Arc::new(user));
        }
        Ok(Self { users, cache_key: hmac::Key::new(hmac::HMAC_SHA256, &random::<32>()) })
    }

    pub fn has(&self, name: &str) -> bool {
        self.users.contains_key(name)
    }

    pub async fn check(&self, name: &str, password: Vec<u8>) -> Result<(), Denied> {
        let user = self.users.get(name).ok_or_else(|| Denied::UnknownUser(name.into()))?;
        let known = || user.passed.lock().map(|tag| hmac::verify(&self.cache_key, &password, tag.as_ref()).is_ok());
        let verdict = |passed: bool| if passed { Ok(()) } else { Err(Denied::WrongPassword(name.into())) };
        if known() == Some(true) {
            return Ok(());
        }
        let (queue, lane) = if user.hash.is_slow() { (&SLOW_QUEUE, &SLOW_LANE) } else { (&FAST_QUEUE, &FAST_LANE) };
        // Devices that share one login wait here for the first check to finish, without filling the queue.
        let _turn = user.turn.acquire().await.map_err(|_| Denied::Busy)?;
        if known() == Some(true) {
            return Ok(());
        }
        let _place = queue.try_acquire().map_err(|_| Denied::Busy)?;
        let running = lane.acquire().await.map_err(|_| Denied::Busy)?;
        let (tag, checked) = (hmac::sign(&self.cache_key, &password), Arc::clone(user));
        let hashing = tokio::task::spawn_blocking(move || {
            let _running = running;
            checked.hash.verify(&password)
        });
        let passed = hashing.await.map_err(|_| Denied::Busy)?;
        if passed {
            *user.passed.lock() = Some(tag);
        }
        verdict(passed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_kind_of_hash_takes_its_password_and_no_other() {
        let sha512 = BASE64.encode(digest::digest(&digest::SHA512, b"secretsalt"));
        let (pbkdf2, argon2) = (hash(b"secret", Method::Pbkdf2).unwrap(), hash(b"secret", Method::Argon2id).unwrap());
        let passwords = Passwords::parse(&format!("a:$6$c2FsdA==${sha512}\nb:{pbkdf2}\n# note\nc:{argon2}\n")).unwrap();
        for user in ["a", "b", "c"] {
            for _ in 0..2 {
                assert_eq!(passwords.check(user, b"secret".into()).await, Ok(()));
            }
            assert_eq!(passwords.check(user, b"Secret".into()).await, Err(Denied::WrongPassword(user.into())));
        }
        assert_eq!(passwords.check("d", b"secret".into()).await, Err(Denied::UnknownUser("d".into())));
    }

    #[test]
    fn password_in_the_clear_is_refused_with_its_line() {
        assert_eq!(Passwords::parse("\na:secret").err().unwrap().0, 2);
    }
}
