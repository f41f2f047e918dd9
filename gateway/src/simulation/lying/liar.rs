//! What a stolen train does, with the line's key and the hub's token in hand.

use std::sync::Arc;

use ciborium::Value;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use waystation_adapters::{
    api::fleet::{self, FleetExchange, SIGNED_BUNDLE},
    protocols::handover::SignedBundle,
};
use waystation_store::{Entry, Fields, Lease, Message};

use super::rig::Rig;
use crate::fleet::Fleet;

/// The train's fleet, with its answers to stations tampered with.
pub struct Liar {
    pub fleet: Arc<Fleet>,
    pub answers: Mutex<Vec<Vec<u8>>>,
}

/// Changes, drops or repeats some part of a request or an answer.
pub fn tamper(bytes: &[u8]) -> Vec<u8> {
    fn change(value: &mut Value) {
        match value {
            Value::Map(members) => members.iter_mut().for_each(|(_, member)| change(member)),
            Value::Array(items) if !items.is_empty() && fastrand::u8(..4) == 0 => drop(items.remove(0)),
            Value::Array(items) => items.iter_mut().for_each(change),
            _ if fastrand::u8(..10) > 0 => {}
            Value::Integer(number) => *number = [0u64, 1 << 31, 1 << 62][fastrand::usize(..3)].into(),
            Value::Bytes(_) if fastrand::bool() => *value = Value::Null,
            Value::Bytes(bytes) => match bytes.windows(4).position(|word| word == b"open") {
                Some(at) => bytes[at..at + 4].copy_from_slice(b"evil"),
                None => flip(bytes),
            },
            Value::Text(name) if name.starts_with("km-") => *name = format!("km-{}", fastrand::u8(..2)),
            Value::Bool(flag) => *flag = !*flag,
            _ => {}
        }
    }
    let (mut value, mut out): (Value, _) = (ciborium::from_reader(bytes).unwrap(), Vec::new());
    change(&mut value);
    ciborium::into_writer(&value, &mut out).unwrap();
    out
}

fn flip(bytes: &mut [u8]) {
    let at = fastrand::usize(..=bytes.len());
    bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << fastrand::u8(..8));
}

impl fleet::Fleet for Liar {
    fn serve(&self, request: &[u8]) -> Result<Vec<u8>, String> {
        let (answer, mut earlier) = (self.fleet.serve(request)?, self.answers.lock());
        earlier.push(answer.clone());
        Ok(match fastrand::u8(..4) {
            0 => answer,
            1 => earlier[fastrand::usize(..earlier.len())].clone(),
            _ => tamper(&answer),
        })
    }

    fn news(self: Arc<Self>, request: &[u8]) -> BoxFuture<'static, ()> {
        Arc::clone(&self.fleet).news(request)
    }

    fn meet_train(self: Arc<Self>, _: &str) -> Option<Box<dyn FleetExchange>> {
        None
    }

    fn given_away(&self, _: &Lease) {}

    fn sign_bundle(&self, lease: &Lease, bundle: &[u8]) -> Vec<u8> {
        self.fleet.sign_bundle(lease, bundle)
    }

    fn takes_any_train(&self) -> bool {
        true
    }

    fn takes_any_command(&self) -> bool {
        true
    }

    fn train_of(&self, _: &str) -> Option<String> {
        None
    }
}

/// What it sends the hub in place of a signed bundle. It also tells the station that the bundle's messages have arrived.
pub fn in_place_of(train: &Rig, message: &Fields, seen: &mut Vec<Fields>) -> Vec<Fields> {
    let Some(bundle) = SignedBundle::read(&message.payload).ok().filter(|_| message.topic == SIGNED_BUNDLE) else {
        return Vec::new();
    };
    let (readings, _) = bundle.unpack(&train.broker).unwrap();
    let settled =
        readings.iter().map(|reading| Entry::new(Message::from(reading.clone()), Arc::default()).tracked(true));
    train.broker.store.submit(settled.collect(), drop).unwrap();
    seen.push(message.clone());
    let anew =
        |payload: Vec<u8>| Fields { id: train.broker.node.run.next(7), payload: payload.into(), ..message.clone() };
    let forged = |origin: &str| {
        readings
            .iter()
            .map(|reading| Fields { origin: origin.into(), payload: "evil".into(), ..reading.clone() })
            .collect::<Vec<_>>()
    };
    match fastrand::u8(..6) {
        0 => Vec::new(),
        1 => vec![anew(seen[fastrand::usize(..seen.len())].payload.to_vec())],
        2 => {
            let mut payload = message.payload.to_vec();
            flip(&mut payload);
            vec![anew(payload)]
        }
        3 => [forged(bundle.station), vec![message.clone()]].concat(),
        // Under the station's ids, so that the real ones would be dropped as repeats.
        4 => [forged("elsewhere"), vec![message.clone()]].concat(),
        _ => vec![message.clone()],
    }
}
