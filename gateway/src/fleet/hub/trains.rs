//! The trains' own credentials. The hub keeps only their public halves, and sends those to the stations.

use waystation_adapters::engine::broker::Broker;
use waystation_store::Store;

use super::CommandError;
use crate::{
    config::{PublicKey, SecretKey},
    fleet::{
        orders::Log,
        saved,
        wire::{Content, Roster, is_name},
    },
};

const KEY: &str = "trains";
/// The roster must fit one answer.
const MAX_TRAINS: usize = 256;
pub const ORDER_ID: u64 = 0;

pub struct Trains(pub Roster);

impl Trains {
    pub fn restore(store: &Store) -> Self {
        Self(saved::one(store, KEY).unwrap_or_default())
    }

    pub fn name_of(&self, key: &PublicKey) -> Option<String> {
        self.0.enrolled.iter().find(|(_, known)| *known == key).map(|(name, _)| name.clone())
    }

    pub fn is_revoked(&self, name: &str) -> bool {
        self.0.revoked.contains(name)
    }

    /// The train's earlier credential, if it has one, ends.
    pub fn enrol(&mut self, name: &str) -> Result<SecretKey, CommandError> {
        self.check(name)?;
        let credential = SecretKey::random();
        self.0.revoked.remove(name);
        self.0.enrolled.insert(name.into(), credential.public());
        Ok(credential)
    }

    pub fn revoke(&mut self, name: &str) -> Result<(), CommandError> {
        self.check(name)?;
        self.0.enrolled.remove(name);
        self.0.revoked.insert(name.into());
        Ok(())
    }

    fn check(&self, name: &str) -> Result<(), CommandError> {
        let Roster { enrolled, revoked, .. } = &self.0;
        if !is_name(name) {
            return Err(CommandError::Invalid("a train's name is its `node`: 1 to 64 bytes of plain text".into()));
        }
        if enrolled.len() + revoked.len() >= MAX_TRAINS && !enrolled.contains_key(name) && !revoked.contains(name) {
            return Err(CommandError::Conflict(format!("{MAX_TRAINS} trains are enrolled or revoked already")));
        }
        Ok(())
    }

    /// Saves the roster and sends it out. Returns those of the `known` trains that have no credential. While there are any,
    /// stations take every train that is not revoked by name.
    pub fn publish<'a>(
        &mut self,
        broker: &Broker,
        log: &mut Log,
        known: impl Iterator<Item = &'a String>,
    ) -> Vec<String> {
        let roster = &mut self.0;
        let others: Vec<String> = known
            .filter(|name| !roster.enrolled.contains_key(*name) && !roster.revoked.contains(*name))
            .cloned()
            .collect();
        roster.is_strict =
            !roster.revoked.is_empty() && (roster.is_strict || (others.is_empty() && !roster.enrolled.is_empty()));
        roster.version = (roster.version + 1).max((broker.node.wall_clock)().max(0) as u64);
        let mut changes = vec![saved::put(KEY, roster)];
        log.issue(
            broker,
            (ORDER_ID, ""),
            &Content { roster: Some(roster.clone()), ..Content::default() },
            &mut changes,
        );
        saved::write(&broker.store, changes);
        others
    }
}
