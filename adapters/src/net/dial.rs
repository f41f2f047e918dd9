//! Dialling a far end over TCP, with or without TLS.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{Counted, Fault};
use crate::{
    common::{
        settings::{SettingError, Site},
        text::describe,
    },
    net::{
        Stream,
        tls::{TlsSettings, UplinkTls},
    },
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
    /// A short timeout, since the kernel's growing SYN backoff would miss a link that is up for only a minute.
    const DIAL_TIME: Duration = Duration::from_secs(5);

    /// `ports` are the defaults without TLS and with it.
    pub fn new(site: &Site, tls: Option<TlsSettings>, ports: (u16, u16)) -> Result<Self, SettingError> {
        let tls = TlsSettings::for_scheme(tls, site)?.map(|tls| tls.client(site)).transpose()?.map(Arc::new);
        let port = site.url.port().unwrap_or(if tls.is_some() { ports.1 } else { ports.0 });
        Ok(Self { host: site.host()?, port, tls })
    }

    /// Like [`Self::new`], with an uplink's `tls` block.
    pub fn of_uplink(site: &Site, tls: Option<UplinkTls>, ports: (u16, u16)) -> Result<Self, SettingError> {
        let (files, alpn) = tls.map(|UplinkTls { ca, cert, key, alpn }| (TlsSettings { ca, cert, key }, alpn)).unzip();
        let (mut remote, alpn) = (Self::new(site, files, ports)?, alpn.unwrap_or_default());
        if alpn.iter().any(|name| !(1..=255).contains(&name.len())) {
            return Err(SettingError::new("tls.alpn", "a protocol's name has 1 to 255 bytes"));
        }
        if let Some(config) = &mut remote.tls {
            Arc::make_mut(config).alpn_protocols = alpn.into_iter().map(String::into_bytes).collect();
        }
        Ok(remote)
    }

    pub async fn addresses(&self) -> Result<Vec<SocketAddr>, Fault> {
        let found = tokio::net::lookup_host((self.host.as_str(), self.port)).await;
        Ok(found.map_err(|error| Fault::outage(format!("cannot find {}: {}", self.host, describe(&error))))?.collect())
    }

    pub async fn dial(&self) -> Result<TcpStream, Fault> {
        let addresses = self.addresses().await?;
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
        self.secure(Counted::new(self.dial().await?), &self.host).await
    }

    /// Shakes hands if there is TLS, with a server whose certificate must be for `name`.
    pub async fn secure(&self, stream: impl Stream + 'static, name: &str) -> Result<Box<dyn Stream>, Fault> {
        self.negotiate(stream, name).await.map(|(stream, _)| stream)
    }

    /// Also returns the protocol that the server chose, if any was offered.
    pub async fn negotiate(
        &self,
        stream: impl Stream + 'static,
        name: &str,
    ) -> Result<(Box<dyn Stream>, Vec<u8>), Fault> {
        let Some(config) = &self.tls else { return Ok((Box::new(stream), Vec::new())) };
        let name = ServerName::try_from(name.to_owned()).map_err(Fault::outage)?;
        let secured = TlsConnector::from(Arc::clone(config)).connect(name, stream).await;
        let secured = secured.map_err(|error| Self::tls_fault(&error))?;
        let protocol = secured.get_ref().1.alpn_protocol().unwrap_or_default().to_vec();
        Ok((Box::new(secured), protocol))
    }

    /// Why a connection was lost.
    pub fn fault(error: &std::io::Error) -> Fault {
        match error.kind() {
            std::io::ErrorKind::UnexpectedEof => Fault::outage("the far end closed the connection"),
            // Under TLS 1.3 a server refuses a client's certificate after the handshake.
            _ if error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()) => Self::tls_fault(error),
            _ => Fault::outage(describe(error)),
        }
    }

    pub fn tls_fault(error: &std::io::Error) -> Fault {
        let cause = describe(error);
        let advice = match () {
            () if cause.contains("UnknownIssuer") => {
                "; set tls.ca to the authority that signed the server's certificate"
            }
            () if ["not valid yet", "NotValidYet", "xpired"].iter().any(|word| cause.contains(word)) => {
                "; check this machine's clock"
            }
            () => "",
        };
        Fault::outage(format!("TLS: {cause}{advice}"))
    }
}

/// Closes a socket when it is dropped. A library's own task or thread would wait on a silent peer for ever.
pub struct SocketGuard(socket2::Socket);

impl SocketGuard {
    pub fn of(stream: &TcpStream) -> Result<Self, Fault> {
        socket2::SockRef::from(stream).try_clone().map(Self).map_err(Fault::outage)
    }
}

impl Drop for SocketGuard {
    fn drop(&mut self) {
        let _ = self.0.shutdown(std::net::Shutdown::Both);
    }
}
