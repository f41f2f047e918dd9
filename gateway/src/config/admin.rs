//! The `admin` section.

use std::net::{SocketAddr, ToSocketAddrs};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{DEFAULT_ADMIN, Token, error::Error, tree::Node};

const MAKE_ONE: &str = "make one with `openssl rand -hex 16`";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AdminSection {
    /// 127.0.0.1:8780 if not given.
    listen: Option<String>,
    /// The token for the page and the API. Required on any address other than loopback.
    token: Option<String>,
}

/// The address, and the token as it is written.
pub fn read(section: &Node) -> Result<(Option<SocketAddr>, Option<String>), Error> {
    let AdminSection { listen, token } = section.read()?;
    let resolve = |listen: String| {
        let address = listen.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        address.ok_or_else(|| {
            Error::at(section.get("listen").place, format!("{listen:?} is not an address and a port"))
                .help(format!("write it like {DEFAULT_ADMIN}"))
        })
    };
    Ok((listen.map(resolve).transpose()?, token))
}

pub fn check(section: &Node) -> Result<(Option<SocketAddr>, Option<Token>), Error> {
    let (address, token) = read(section)?;
    let token = token.as_deref().map(Token::new).transpose();
    let token = token.map_err(|fault| Error::at(section.get("token").place, fault).help(MAKE_ONE))?;
    if token.is_none() && address.is_some_and(|address| !address.ip().to_canonical().is_loopback()) {
        return Err(Error::at(section.get("listen").place, "anyone on the network could read and purge messages here")
            .help(format!("add `token: ${{ADMIN_TOKEN}}` and {MAKE_ONE}, or listen on {DEFAULT_ADMIN}")));
    }
    Ok((address, token))
}
