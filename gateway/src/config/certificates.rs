//! The certificate files that a configuration names, for `doctor`.

use std::path::PathBuf;

use super::Files;

pub struct Certificate {
    /// Such as `uplink cloud`.
    pub owner: String,
    pub path: PathBuf,
    pub is_ca: bool,
    pub is_servers: bool,
}

impl Files {
    pub fn certificates(&self) -> anyhow::Result<Vec<Certificate>> {
        let (root, mut found) = (self.part(|root| Ok(root.clone()))?, Vec::new());
        for kind in ["listener", "uplink"] {
            for (name, entry) in root.get(&format!("{kind}s")).pairs().unwrap_or_default() {
                let (owner, paths) = (format!("{kind} {}", name.text().unwrap_or_default()), entry.get("paths"));
                for tls in std::iter::once(entry).chain(paths.items()).map(|entry| entry.get("tls")) {
                    found.extend(["ca", "cert"].into_iter().filter_map(|key| {
                        let path = self.folder.join(tls.get(key).text()?);
                        Some(Certificate {
                            owner: owner.clone(),
                            path,
                            is_ca: key == "ca",
                            is_servers: kind == "listener",
                        })
                    }));
                }
            }
        }
        Ok(found)
    }
}
