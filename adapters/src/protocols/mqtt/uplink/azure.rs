//! What Azure IoT Hub adds to MQTT 3.1.1: a password that expires, and properties in a topic's last level.

use std::{fmt::Write, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytestring::ByteString;
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use ring::hmac;
use schemars::JsonSchema;
use serde::Deserialize;
use waystation_store::{Fields, Hints};

use crate::{
    api::settings::{Period, SettingError},
    common::secrets,
    protocols::mqtt::stamps::{self, Stamps},
};

pub const API_VERSION: &str = "2021-04-12";
const UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// A shorter one would leave no time to finish what is in flight before the token expires.
const MIN_LIFETIME: Duration = Duration::from_secs(5);
const MAX_ID: usize = 128;
const MAX_PROPERTIES: usize = 64;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SasConfig {
    /// The device's key or the policy's, in base64 as Azure shows it.
    key: String,
    /// The name of the shared access policy, if the key is a policy's.
    #[serde(default)]
    policy: Option<String>,
    /// How long each token is valid. 1h if not given.
    #[serde(default)]
    lifetime: Option<Period>,
}

/// Makes shared access signatures.
pub struct Sas {
    key: hmac::Key,
    resource: String,
    policy: Option<String>,
    lifetime: Duration,
}

fn encode(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, UNRESERVED)
}

impl Sas {
    pub fn new(SasConfig { key, policy, lifetime }: SasConfig, resource: String) -> Result<Self, SettingError> {
        secrets::remember(&key);
        let key = BASE64_STANDARD.decode(key.trim()).ok().filter(|key| !key.is_empty()).ok_or_else(|| {
            SettingError::new("sas.key", "it is not base64; give the key alone, and not a connection string or a token")
        })?;
        let lifetime = lifetime.map_or(Duration::from_secs(3600), |period| period.0);
        if lifetime < MIN_LIFETIME {
            return Err(SettingError::new("sas.lifetime", "give at least 5s"));
        }
        if policy.as_ref().is_some_and(|policy| !(1..=255).contains(&policy.len())) {
            return Err(SettingError::new("sas.policy", "give the policy's name, or leave it out for a device's key"));
        }
        Ok(Self { key: hmac::Key::new(hmac::HMAC_SHA256, &key), resource, policy, lifetime })
    }

    pub fn token(&self, now: Timestamp) -> String {
        let start = now.as_second() + i64::from(now.subsec_nanosecond() > 0);
        let expiry = start.saturating_add_unsigned(self.lifetime.as_secs());
        let resource = encode(&self.resource).to_string();
        let signature = BASE64_STANDARD.encode(hmac::sign(&self.key, format!("{resource}\n{expiry}").as_bytes()));
        let policy = self.policy.as_deref().map(|policy| format!("&skn={}", encode(policy))).unwrap_or_default();
        format!("SharedAccessSignature sr={resource}&sig={}&se={expiry}{policy}", encode(&signature))
    }

    /// The token's age at which its connection is replaced. The rest of the lifetime allows for a clock that is behind.
    pub fn renew_after(&self) -> Duration {
        self.lifetime * 3 / 4
    }
}

/// The property bag for a message: its id, content type, topic and stamps.
pub fn bag(message: &Fields) -> String {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "-:.+%_#*?!(),=@;$'".contains(letter);
    let id = Some(message.id_text()).filter(|id| id.len() <= MAX_ID && id.chars().all(is_allowed));
    let mut bag = format!("%24.mid={}", encode(&id.unwrap_or_else(|| message.id.to_string())));
    let content_type = message.hints.content_type.as_deref().filter(|kind| kind.is_ascii());
    // IoT Hub's routes read a body only if it is declared as JSON with an encoding.
    let encoding = content_type.filter(|kind| *kind == "application/json").map(|_| "utf-8");
    let own = [("$.ct", content_type), ("$.ce", encoding), ("topic", Some(&*message.topic))];
    for (name, value) in own.into_iter().chain(Stamps::of(message, 0).pairs()).filter(|(name, _)| *name != stamps::ID) {
        if let Some(value) = value {
            let _ = write!(bag, "&{}={}", encode(name), encode(value));
        }
    }
    bag
}

/// Moves the property bag in a command's topic to `hints`, and returns the topic without it.
pub fn unpack(topic: &ByteString, hints: &mut Hints) -> ByteString {
    let Some((rest, bag)) = topic.rsplit_once('/').filter(|(rest, _)| !rest.is_empty()) else { return topic.clone() };
    let decode = |text: &str| ByteString::from(&*percent_decode_str(text).decode_utf8_lossy());
    for (name, value) in bag.split('&').filter_map(|pair| pair.split_once('=')).take(MAX_PROPERTIES) {
        let (name, value) = (decode(name), decode(value));
        match &*name {
            "$.mid" => hints.headers.push((stamps::ID.into(), value)),
            "$.ct" => hints.content_type = Some(value),
            _ if name.is_empty() || name.starts_with('$') => {}
            _ => hints.headers.push((name, value)),
        }
    }
    rest.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example in Microsoft's "Control access to Azure IoT Hub Device Provisioning Service".
    #[test]
    fn token_matches_the_vendors_example() {
        let config = SasConfig { key: "00mysymmetrickey".into(), policy: Some("registration".into()), lifetime: None };
        let sas = Sas::new(config, "myIdScope/registrations/mydeviceregistrationid".into()).unwrap();
        assert_eq!(
            sas.token(Timestamp::from_second(1_630_175_722 - 3600).unwrap()),
            "SharedAccessSignature sr=myIdScope%2Fregistrations%2Fmydeviceregistrationid\
             &sig=SDpdbUNk%2F1DSjEpeb29BLVe6gRDZI7T41Y4BPsHHoUg%3D&se=1630175722&skn=registration"
        );
    }

    #[test]
    fn topic_cannot_add_a_property_to_the_bag() {
        let (message, mut hints) = (Fields { topic: "a/b&$.ct=x y".into(), ..Fields::default() }, Hints::default());
        assert_eq!(unpack(&format!("events/{}", bag(&message)).into(), &mut hints), "events");
        assert!(hints.headers.contains(&("topic".into(), message.topic)) && hints.content_type.is_none());
    }
}
