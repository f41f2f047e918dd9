//! What a client offers in its first TLS record. rustls ignores a request for small records, and does not say what a
//! client offered when the two have nothing in common.

use std::{io, sync::Arc};

use rustls::{CipherSuite, ServerConfig};
use tokio::{io::AsyncReadExt, net::TcpStream};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use waystation_store::wire::{Malformed, Reader};

const HANDSHAKE: u8 = 22;
const RECORD_HEADER: usize = 5;
const MAX_RECORD: usize = 16 << 10;
/// The extensions of RFC 6066, section 4, of RFC 8449, and of RFC 8446, section 4.2.1.
const MAX_FRAGMENT_LENGTH: u16 = 1;
const RECORD_SIZE_LIMIT: u16 = 28;
const SUPPORTED_VERSIONS: u16 = 43;
const TLS_1_2: u16 = 0x0303;
const MAX_LISTED: usize = 16;

/// A hello that cannot be parsed here is left for rustls to judge.
#[derive(Default)]
pub struct ClientHello {
    record: Vec<u8>,
    /// The highest that it offers.
    version: u16,
    suites: Vec<u16>,
    max_fragment: Option<usize>,
}

impl ClientHello {
    pub async fn read(stream: &mut TcpStream) -> io::Result<Self> {
        let mut record = vec![0; RECORD_HEADER];
        stream.read_exact(&mut record).await?;
        if let [HANDSHAKE, _, _, high, low] = record[..] {
            let len = usize::from(u16::from_be_bytes([high, low])).min(MAX_RECORD);
            stream.take(len as u64).read_to_end(&mut record).await?;
        }
        let mut hello = Self::default();
        let _ = hello.parse(&mut Reader(&record));
        Ok(Self { record, ..hello })
    }

    fn parse(&mut self, input: &mut Reader<'_>) -> Result<(), Malformed> {
        fn list<'a>(input: &mut Reader<'a>, len: impl Into<usize>) -> Result<Reader<'a>, Malformed> {
            input.take(len.into()).map(Reader)
        }
        input.take(RECORD_HEADER + 4)?;
        self.version = input.short()?;
        input.take(32)?;
        input.byte().and_then(|session_id| list(input, session_id))?;
        let mut suites = input.short().and_then(|len| list(input, len))?;
        self.suites = std::iter::from_fn(|| suites.short().ok()).collect();
        input.byte().and_then(|compressions| list(input, compressions))?;
        let extensions = &mut input.short().and_then(|len| list(input, len))?;
        while !extensions.is_empty() {
            let kind = extensions.short()?;
            match (kind, extensions.short().and_then(|len| list(extensions, len))?.0) {
                (MAX_FRAGMENT_LENGTH, [code @ 1..=4]) => self.limit(256 << code),
                // Under TLS 1.3 the limit includes the byte for the content type.
                (RECORD_SIZE_LIMIT, [high, low]) => {
                    self.limit(usize::from(u16::from_be_bytes([*high, *low]).max(64)) - 1)
                }
                (SUPPORTED_VERSIONS, [_, versions @ ..]) if versions.chunks(2).any(|version| version == [3, 4]) => {
                    self.version = 0x0304
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn limit(&mut self, bytes: usize) {
        self.max_fragment = Some(self.max_fragment.unwrap_or(MAX_RECORD).min(bytes));
    }

    /// Goes on with the handshake that this hello began, in records as small as it asked for.
    pub async fn accept(&self, mut config: Arc<ServerConfig>, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        if let Some(bytes) = self.max_fragment.filter(|bytes| *bytes < MAX_RECORD) {
            Arc::make_mut(&mut config).max_fragment_size = Some(bytes + RECORD_HEADER);
        }
        let mut fault = None;
        let accepting = TlsAcceptor::from(config).accept_with(stream, |connection| {
            let mut rest = &self.record[..];
            while !rest.is_empty() && fault.is_none() {
                let read = connection.read_tls(&mut rest);
                fault = read.and_then(|_| connection.process_new_packets().map_err(io::Error::other)).err();
            }
        });
        let Some(fault) = fault else { return accepting.await };
        // One poll sends the alert.
        drop(futures_util::FutureExt::now_or_never(accepting));
        Err(fault)
    }

    /// What the client offered and what to do, if the handshake failed because we have nothing in common.
    pub fn explain(&self, error: &io::Error, config: &ServerConfig) -> Option<String> {
        let rustls::Error::PeerIncompatible(_) = error.get_ref()?.downcast_ref()? else { return None };
        let ours = &config.crypto_provider().cipher_suites;
        let is_ours = |suite: &u16| ours.iter().any(|known| u16::from(known.suite()) == *suite);
        let advice = match () {
            () if self.version < TLS_1_2 => {
                "it needs TLS 1.2 or 1.3; update it, or put a proxy such as stunnel in front"
            }
            () if !self.suites.iter().any(is_ours) => {
                "it needs a suite with ECDHE and AES-GCM or ChaCha20, and CBC is not served; enable one in its TLS \
                 library, or put a proxy such as stunnel in front"
            }
            () => {
                "it cannot use our certificate's kind of key, or our curves; for a device that has only RSA, make the \
                 certificates with `waystation certs --rsa`"
            }
        };
        let name = |suite: &u16| match CipherSuite::from(*suite).as_str() {
            Some(name) => name.into(),
            None => format!("{suite:#06x}"),
        };
        let suites: Vec<String> = self.suites.iter().take(MAX_LISTED).map(name).collect();
        let more = if self.suites.len() > MAX_LISTED { " and more" } else { "" };
        let minor = (self.version & 0xff).saturating_sub(1);
        Some(format!("it offers TLS 1.{minor} with {}{more}; {advice}", suites.join(", ")))
    }
}
