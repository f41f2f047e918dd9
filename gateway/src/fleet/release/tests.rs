use bytes::Bytes;

use super::{
    Outcome, ReleaseState, Supply, Wants, Word,
    parcel::{self, Content, Lane},
    shelf::{CHUNK, Shelf},
    wire::{Offer, WantedPiece},
};
use crate::{
    config::SecretKey,
    fleet::saved::{decode, encode},
};

fn mutated(bytes: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..bytes.len());
        match random.u8(..4) {
            0 => bytes.insert(at, random.u8(..)),
            1 => bytes.truncate(at + 1),
            _ => bytes[at] = random.u8(..),
        }
    }
    bytes
}

fn offer(bytes: &[u8]) -> Offer {
    let digest = parcel::digest(bytes);
    Offer { node: "km-1".into(), lane: Lane::Release, number: 1, digest, len: bytes.len(), answer: Bytes::new() }
}

#[test]
fn changed_parcel_is_refused_or_says_the_same() {
    let (operator, node, mut random) = (SecretKey::random(), SecretKey::random(), fastrand::Rng::with_seed(1));
    let parcel = Content::NewKey("secret".into()).pack(&operator, "km-1", &parcel::sealing_key(&node), 7).unwrap();
    let verify = |bytes: &[u8]| parcel::verify(bytes, &[operator.public()], "km-1", Lane::Key, 6);
    assert!(verify(&parcel).unwrap().open(&operator).is_err());
    let changed = (0..2000).filter_map(|_| verify(&mutated(&parcel, &mut random)).ok());
    for taken in changed.chain([verify(&parcel).unwrap()]) {
        assert!(taken.number() == 7 && matches!(taken.open(&node), Ok(Content::NewKey(key)) if key == "secret"));
    }
}

#[test]
fn changed_word_is_not_believed() {
    let (node, mut random) = (SecretKey::random(), fastrand::Rng::with_seed(2));
    let (digest, state) = (parcel::digest(b""), ReleaseState::Refused);
    let outcome = Outcome { lane: Lane::Ask, number: 3, digest, state, error: None, answer: vec![7; 600].into() };
    let words = outcome.words(&node, 0);
    assert_eq!(words.iter().map(|word| word.read().unwrap().0.answer.len()).collect::<Vec<_>>(), [512, 88]);
    for word in (0..2000).filter_map(|_| decode::<Word>(&mutated(&encode(&words[1]), &mut random))) {
        let is_same = encode(&word.read()) == encode(&words[1].read());
        assert!(is_same || !word.is_from(&node.public()));
    }
}

#[test]
fn shelf_stays_within_its_offers_whatever_is_asked_or_supplied() {
    let (mut random, bytes) = (fastrand::Rng::with_seed(3), vec![1; 3 * CHUNK + 5]);
    let (mut hub, mut train, offer) = (Shelf::default(), Shelf::default(), offer(&bytes));
    hub.put(offer.clone(), &mut Vec::new());
    assert!(hub.append(&offer.key(), &bytes, &mut Vec::new()));
    let piece =
        WantedPiece { node: "km-1".into(), lane: Lane::Release, digest: offer.digest.clone(), offset: 0, chunks: 1 };
    let wants = encode(&Wants { seen: (0, 0), piece: Some(piece) });
    let mut other = random.fork();
    for wants in (0..5000).filter_map(|_| decode::<Wants>(&mutated(&wants, &mut other))) {
        let supply = encode(&hub.supply(1, &wants, |_| true));
        let Some(Supply { offers, piece, .. }) = decode(&mutated(&supply, &mut random)) else { continue };
        offers.into_iter().filter(Offer::is_well_formed).for_each(|offer| train.put(offer, &mut Vec::new()));
        train.append(&offer.key(), &piece, &mut Vec::new());
        assert!(train.items.values().all(|item| item.bytes.len() <= item.offer.len));
    }
}
