//! Opens the stations' signed bundles, which wait in a queue of their own, and signs a receipt for each.
//!
//! A train sees a station's ids, and could send other messages under them first. So a bundle's messages are deduplicated
//! under ids that are derived from theirs with a secret of the hub's. Far ends still get the station's ids.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use waystation_adapters::{
    api::{Acknowledgement, Draft, Ingress, Refused, access::Access},
    common::throttle::Throttle,
    engine::broker::Broker,
};
use waystation_store::{Exit, Fields, Lease, QueueKind};

use super::node::Node;
use crate::fleet::{
    orders::Log,
    receipts::{self, DIGEST_BYTES, Digest},
    saved,
    wire::Content,
};

/// No uplink can have this name.
pub const QUEUE: &str = "$fleet";
const BUNDLES_AT_ONCE: usize = 16;
const BYTES_AT_ONCE: usize = 512 << 10;
const RECEIPTS_IN_AN_ORDER: usize = 64;
/// A new station's bundles wait this long for its report, which has its key.
const WAIT_FOR_REPORT: Duration = Duration::from_secs(3);

struct Opened {
    lease: Lease,
    station: String,
    digest: Digest,
    stored: Acknowledgement,
}

pub struct Bundles {
    pub secret: String,
    opened: Vec<Opened>,
    /// The store has refused some, and they wait until this time since the start.
    retry_at: Duration,
    pub refused: u64,
    log: Throttle,
}

/// A bundle's messages, ready to be submitted.
struct Contents {
    station: String,
    digest: Digest,
    drafts: Vec<Draft>,
}

impl Bundles {
    pub fn new(secret: String) -> Self {
        Self { secret, opened: Vec::new(), retry_at: Duration::ZERO, refused: 0, log: Throttle::default() }
    }

    pub fn is_busy(&self) -> bool {
        !self.opened.is_empty()
    }

    /// Returns whether there are new receipts.
    pub fn tick(&mut self, broker: &Arc<Broker>, nodes: &mut BTreeMap<String, Node>, log: &mut Log) -> bool {
        let has_receipts = self.confirm(broker, log);
        let queue = broker.store.queue(QueueKind::Uplink, QUEUE);
        if self.is_busy() || broker.store.uptime() < self.retry_at {
            return has_receipts;
        }
        for lease in queue.try_lease(BUNDLES_AT_ONCE, BYTES_AT_ONCE).into_iter().flat_map(Lease::into_singles) {
            match self.open(broker, nodes, &lease[0].message.payload, queue.age(&lease[0]) >= WAIT_FOR_REPORT) {
                Ok(Some(Contents { station, digest, drafts })) => {
                    let listener =
                        Ingress::new(Arc::clone(broker), &String::from_utf8_lossy(&lease[0].note), Access::open());
                    self.opened.push(Opened { stored: listener.local_client().submit(drafts), lease, station, digest });
                }
                Ok(None) => {}
                // Its station gets no receipt, and sends the messages again.
                Err(cause) => {
                    self.refused += 1;
                    self.log.warn(&format!("fleet: a bundle from {:?} is refused: {cause}", &*lease[0].message.origin));
                    lease.discard(Exit::Purged);
                }
            }
        }
        has_receipts
    }

    /// `None` if it should wait.
    #[cfg(feature = "handover")]
    fn open(
        &self,
        broker: &Broker,
        nodes: &mut BTreeMap<String, Node>,
        payload: &[u8],
        has_waited: bool,
    ) -> Result<Option<Contents>, String> {
        let bundle =
            waystation_adapters::protocols::handover::SignedBundle::read(payload).map_err(|error| error.to_string())?;
        let (station, (bytes, digest)) = (bundle.station, receipts::signed_bytes(bundle.station, bundle.bundle));
        if !crate::fleet::wire::is_name(station) {
            return Err("it names no station".into());
        }
        let key = nodes.get(station).and_then(Node::key);
        if key.is_none() && !has_waited {
            return Ok(None);
        }
        let signer = key.filter(|key| key.verifies(receipts::SIGNED_AS, &bytes, bundle.signature));
        if let Some(node) = nodes.get_mut(station).filter(|node| signer.is_none() && node.record.pinned.is_some()) {
            node.record.forged = Some((broker.node.wall_clock)());
            return Err(format!("the pinned key of {station:?} has not signed it"));
        }
        // What no known key has signed can be a repeat only of itself.
        let scope = self.secret.clone() + &signer.map_or_else(|| hex::encode(digest), |key| key.to_string());
        let (messages, hops) = bundle.unpack(broker)?;
        let draft = |mut message: Fields| {
            let is_signed = signer.is_some() && message.origin == station;
            (message.hints.foreign_id, message.id) = (Some(message.id_text().into()), message.id.derived(&scope));
            Draft::in_custody(message).after_hops(hops).signed(is_signed)
        };
        Ok(Some(Contents { station: station.into(), digest, drafts: messages.into_iter().map(draft).collect() }))
    }

    #[cfg(not(feature = "handover"))]
    fn open(&self, _: &Broker, _: &mut BTreeMap<String, Node>, _: &[u8], _: bool) -> Result<Option<Contents>, String> {
        Err("this build lacks the Cargo feature \"handover\"".into())
    }

    fn confirm(&mut self, broker: &Broker, log: &mut Log) -> bool {
        let (mut receipts, mut changes) = (BTreeMap::<String, Vec<u8>>::new(), Vec::new());
        for mut opened in std::mem::take(&mut self.opened) {
            match opened.stored.try_take().map(|verdicts| verdicts.into_iter().find_map(Result::err)) {
                None => self.opened.push(opened),
                Some(None) => {
                    receipts.entry(opened.station).or_default().extend(opened.digest);
                    opened.lease.confirm();
                }
                Some(Some(Refused::Store(waystation_store::Refusal::TooLarge))) => opened.lease.discard(Exit::Purged),
                Some(Some(_)) => self.retry_at = broker.store.uptime() + Duration::from_secs(1),
            }
        }
        for (station, digests) in &receipts {
            for part in digests.chunks(RECEIPTS_IN_AN_ORDER * DIGEST_BYTES) {
                let content = Content { receipts: part.to_vec().into(), ..Content::default() };
                log.issue(broker, (fastrand::u64(1..), station), &content, &mut changes);
            }
        }
        saved::write(&broker.store, changes);
        !receipts.is_empty()
    }
}
