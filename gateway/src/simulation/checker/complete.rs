//! Checks that the hub's `complete_until` never runs ahead of the truth.

use super::{Checker, Item, Path, Release};

/// A message in a gateway's first uplink.
pub struct Queued {
    at: usize,
    time: u64,
    item: Item,
    /// The disk that had it is lost.
    is_orphan: bool,
}

impl Checker {
    /// A gateway starts. A hub that starts may have forgotten a lost disk, and then cannot answer for it.
    pub fn named(&mut self, at: usize, name: &str) {
        self.gateways[at].name = name.into();
        if at == self.gateways.len() - 1 {
            self.uncovered.values_mut().for_each(|all| all.retain(|queued| !queued.is_orphan));
        }
    }

    pub(super) fn await_cover(&mut self, at: usize, item: &Item) {
        let queued = Queued { at, time: self.now, item: item.clone(), is_orphan: false };
        self.uncovered.entry(self.gateways[at].name.clone()).or_default().push(queued);
    }

    /// Nor can it answer for a disk of which it has never heard.
    pub(super) fn orphan(&mut self, at: usize, is_known: bool) {
        let all = self.uncovered.entry(self.gateways[at].name.clone()).or_default();
        all.retain(|_| is_known);
        all.iter_mut().for_each(|queued| queued.is_orphan = true);
    }

    /// Returns how many messages `until` newly covers.
    pub fn check_complete(&mut self, name: &str, until: i64) -> u64 {
        let Some(all) = self.uncovered.get_mut(name) else { return 0 };
        let covered: Vec<Queued> = all.extract_if(.., |queued| (queued.time as i64) < until).collect();
        if let Some(Queued { item, .. }) = covered.iter().find(|queued| !self.is_accounted_for(queued)) {
            self.fail(Some(item), format!("the hub calls {name} complete until {until} ms, and it has not arrived"));
        }
        covered.len() as u64
    }

    /// A gateway that has taken it over HTTP is a far end to its sender. A train's custody is not.
    fn is_accounted_for(&self, Queued { at, item, .. }: &Queued) -> bool {
        let (own, hub) = (&self.gateways[*at], self.gateways.len() - 1);
        let mut paths = own.setups.iter().flat_map(|setup| &setup.uplinks[0]);
        own.lost.contains(item)
            || own.arrived.contains(&(0, item.clone()))
            || self.gateways[hub].routed.contains_key(item)
            || (0..hub).any(|other| other != *at && self.owes_nothing(other, item, Release::Acknowledgement, &mut Vec::new()))
            || paths.any(|path| matches!(path, Path::Http(peer) if self.owes_nothing(*peer, item, Release::Keeps, &mut Vec::new())))
    }
}
