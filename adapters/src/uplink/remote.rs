//! Dialling a far end over TCP, with or without TLS.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{Fault, describe};
use crate::{
    listener::Stream,
    settings::{SettingError, Site},
    tls::TlsSettings,
};

/// Where an uplink connects to over TCP.
#[derive(Clone)]
pub struct Remote {
    pub host: String,
    pub port: u16,
    pub tls: Option<Arc<ClientConfig>>,
}

impl Remote {
    /// How long one address has to itself before the next is tried beside it (RFC 8305).
    const HEAD_START: Duration = Duration::from_millis(250);
    /// The kernel would wait ever longer between its tries, and miss a link that is there for a minute.
    const DIAL_TIME: Duration = Duration::from_secs(5);

    /// `ports` are the defaults without TLS and with it.
    pub fn new(site: &Site, tls: Option<TlsSettings>, ports: (u16, u16)) -> Result<Self, SettingError> {
        let tls = TlsSettings::for_scheme(tls, site)?.map(|tls| tls.client(site)).transpose()?.map(Arc::new);
        let port = site.url.port().unwrap_or(if tls.is_some() { ports.1 } else { ports.0 });
        Ok(Self { host: site.host()?, port, tls })
    }

    pub async fn dial(&self) -> Result<TcpStream, Fault> {
        let found = tokio::net::lookup_host((self.host.as_str(), self.port)).await;
        let addresses: Vec<SocketAddr> =
            found.map_err(|error| Fault::outage(format!("cannot find {}: {}", self.host, describe(&error))))?.collect();
        let attempt = |(place, address): (u32, SocketAddr)| async move {
            if place > 0 {
                tokio::time::sleep(Self::HEAD_START * place).await;
            }
            tokio::time::timeout(Self::DIAL_TIME, TcpStream::connect(address))
                .await
                .unwrap_or(Err(std::io::ErrorKind::TimedOut.into()))
        };
        let mut attempts: FuturesUnordered<_> = (0..).zip(addresses).map(attempt).collect();
        let mut cause = "no address".to_owned();
        while let Some(attempt) = attempts.next().await {
            match attempt.and_then(|stream| stream.set_nodelay(true).map(|()| stream)) {
                Ok(stream) => return Ok(stream),
                Err(error) => cause = describe(&error),
            }
        }
        Err(Fault::outage(format!("{cause} ({}:{})", self.host, self.port)))
    }

    /// Dials, and shakes hands if there is TLS.
    pub async fn connect(&self) -> Result<Box<dyn Stream>, Fault> {
        let stream = self.dial().await?;
        let Some(config) = &self.tls else { return Ok(Box::new(stream)) };
        let name = ServerName::try_from(self.host.clone()).map_err(Fault::outage)?;
        let secured = TlsConnector::from(Arc::clone(config)).connect(name, stream).await;
        Ok(Box::new(secured.map_err(|error| Self::tls_fault(&error))?))
    }

    pub fn tls_fault(error: &std::io::Error) -> Fault {
        let cause = describe(error);
        let advice = match () {
            () if cause.contains("UnknownIssuer") => {
                "; set tls.ca to the authority that signed the server's certificate"
            }
            () if cause.contains("not valid yet") || cause.contains("expired") => "; check this machine's clock",
            () => "",
        };
        Fault::outage(format!("TLS: {cause}{advice}"))
    }
}
