//! An HTTP proxy between an uplink and its far end.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{Counted, Fault, Remote, web};
use crate::common::{
    secrets::{self, quote},
    settings::{SettingError, Site},
};

const MAX_HEAD: usize = 16 << 10;

#[derive(Clone)]
pub struct Proxy {
    pub remote: Remote,
    /// The value of `Proxy-Authorization`.
    pub login: Option<String>,
}

impl Proxy {
    pub fn new(url: &str, site: &Site) -> Result<Self, SettingError> {
        let bad = || SettingError::new("proxy", "this is not a proxy's URL; write http://USER:PASSWORD@HOST:PORT");
        let url = url.parse::<url::Url>().ok().filter(|url| url.scheme() == "http").ok_or_else(bad)?;
        secrets::remember_url(&url);
        let site = Site { url, ..site.clone() };
        Ok(Self { remote: Remote::new(&site, None, (80, 80)).map_err(|_| bad())?, login: web::basic_login(&site) })
    }

    pub async fn dial(&self) -> Result<TcpStream, Fault> {
        self.remote.dial().await.map_err(|fault| Fault::outage(format!("the proxy: {fault}")))
    }

    /// A connection to `remote` through the proxy (RFC 9110, section 9.3.6), before any TLS.
    pub async fn tunnel(&self, remote: &Remote) -> Result<TcpStream, Fault> {
        let (mut stream, Remote { host, port, .. }) = (self.dial().await?, remote);
        let target = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        let login = self.login.as_ref().map(|login| format!("Proxy-Authorization: {login}\r\n")).unwrap_or_default();
        let mut head = Vec::new();
        let exchange = async {
            let mut stream = Counted::new(&mut stream);
            stream.write_all(format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{login}\r\n").as_bytes()).await?;
            // A byte at a time, since what follows the head is the far end's.
            while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_HEAD {
                head.push(stream.read_u8().await?);
            }
            Ok(())
        };
        exchange.await.map_err(|error| Fault::outage(format!("the proxy: {}", Remote::fault(&error))))?;
        let status = quote(head.split(|byte| *byte == b'\r').next().unwrap_or_default());
        match status.split(' ').nth(1) {
            Some(code) if code.starts_with('2') && head.len() < MAX_HEAD => Ok(stream),
            Some("407") => Err(Fault::outage(format!("the proxy answers {status:?}; check the login in proxy"))),
            _ => Err(Fault::outage(format!("the proxy answers {status:?}, and opens no tunnel to {target}"))),
        }
    }
}
