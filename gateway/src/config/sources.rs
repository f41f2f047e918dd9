//! The `sources` section.

use waystation_adapters::api::Source;

use super::{Files, Identity, error::Error, tree::Node};

pub struct SourceConfig {
    pub name: String,
    /// As it is shown: without a login or a query.
    pub url: String,
    pub source: Box<dyn Source>,
    /// A reload leaves a source running if these are unchanged.
    pub identity: Identity,
}

impl Files {
    pub(super) fn sources(&self, root: &Node) -> Result<Vec<SourceConfig>, Error> {
        let source = |(name, entry): &(Node, Node)| {
            let site = self.site(name, entry, &[])?;
            if root.get("listeners").has(&site.name) {
                return Err(Error::at(name.place, format!("a listener is called {:?} too", site.name))
                    .help("give each a name of its own, since a route's `from` names either"));
            }
            let (url, own) = entry.split(&["url"])?;
            let (scheme, place) = (site.url.scheme(), entry.get("url").place);
            let build = self.schemes.polled.find(scheme).map_err(|error| match self.schemes.sources.find(scheme) {
                Ok(_) => Error::at(place, format!("{scheme} waits for devices")).help("put it under `listeners`"),
                Err(_) => error.near(place),
            })?;
            let source = build(&own, entry, &site).map_err(|error| error.also_known(&["url"]))?;
            let shown = match site.url.host_str().filter(|host| !host.is_empty()) {
                Some(host) => {
                    format!("{scheme}://{host}{}", site.url.port().map(|port| format!(":{port}")).unwrap_or_default())
                }
                None => site.written_url,
            };
            Ok(SourceConfig { name: site.name, url: shown, source, identity: Identity(url, own) })
        };
        root.get("sources").pairs()?.iter().map(source).collect()
    }
}
