//! A release starts no program and writes nothing outside the store, unless the local file allows it.

use std::path::{Component, Path};

use waystation_adapters::common::settings::{is_path_scheme, written_path};

use super::{Allowed, each_entry, scheme, stays_inside, url};
use crate::config::{error::Error, tree::Node};

/// The one folder in the store to which a release may write. The rest is the store's own.
const OUTPUT: &str = "out";

pub fn check(root: &mut Node, mut local: Node, folder: &Path, store: &Path) -> Result<(), Error> {
    let allowed: Vec<Allowed> = local.get("fleet").get("allow").read::<Option<_>>()?.unwrap_or_default();
    let (mut known, mut fault) = (Vec::new(), None);
    each_entry(&mut local, &mut |section, entry| known.push((section.to_owned(), entry.clone())));
    each_entry(root, &mut |section, entry| {
        let mut known = known.iter().filter(|(own, _)| own == section).map(|(_, known)| known);
        let (need, what) = match &*scheme(entry) {
            "exec" if !known.any(|known| known == entry) => (Allowed::Programs, "start programs"),
            scheme if section == "uplinks" && is_path_scheme(scheme) => {
                let path = folder.join(written_path(&url(entry)));
                let is_below = |rest: &Path| rest.components().any(|part| matches!(part, Component::Normal(_)));
                let is_inside =
                    path.strip_prefix(store.join(OUTPUT)).is_ok_and(|rest| stays_inside(rest) && is_below(rest));
                if is_inside || known.any(|known| url(known) == url(entry)) {
                    return;
                }
                (Allowed::Writes, "write outside the store's folder `out`")
            }
            _ => return,
        };
        if !allowed.contains(&need) {
            let message = format!("a release cannot {what}, unless the local file has it in `fleet.allow`");
            fault.get_or_insert(Error::at(entry.place_of("url"), message));
        }
    });
    fault.map_or(Ok(()), Err)
}
