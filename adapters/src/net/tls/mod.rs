//! The `tls` block, which is the same on every adapter.

mod hello;
mod legacy;
mod verifier;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::WebPkiServerVerifier,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
    sign::{CertifiedKey, SingleCertAndKey},
};
use schemars::JsonSchema;
use serde::Deserialize;

pub(crate) use self::hello::ClientHello;
use self::verifier::WithLegacy;
use crate::common::settings::{SettingError, Site};

/// PEM files.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    /// Who may vouch for the peer. An uplink without it trusts the system's authorities.
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

/// An uplink's PEM files, and what it offers.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UplinkTls {
    /// Who may vouch for the server. Without it, the system's authorities.
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// The application protocols to offer, such as `x-amzn-mqtt-ca`.
    pub alpn: Vec<String>,
}

/// The certificates in the `ca` file, whole and as rustls takes them.
type Authorities = (Vec<CertificateDer<'static>>, Arc<RootCertStore>);

impl TlsSettings {
    /// The settings if the scheme is the secure one.
    pub fn for_scheme(settings: Option<Self>, site: &Site) -> Result<Option<Self>, SettingError> {
        match (site.url.scheme(), settings) {
            (_, settings) if site.is_secure() => Ok(Some(settings.unwrap_or_default())),
            (scheme, Some(_)) => {
                Err(SettingError::new("tls", format!("it has no effect on {scheme}://; use {scheme}s://")))
            }
            (_, None) => Ok(None),
        }
    }

    pub fn client(&self, site: &Site) -> Result<ClientConfig, SettingError> {
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| SettingError::new("tls", error))?;
        let builder = match self.authorities(site)? {
            Some((authorities, roots)) => {
                let strict = WebPkiServerVerifier::builder_with_provider(roots, provider()).build();
                let strict = strict.map_err(|error| SettingError::new("tls.ca", error))?;
                builder.dangerous().with_custom_certificate_verifier(WithLegacy::new(strict, authorities))
            }
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                builder.with_root_certificates(roots)
            }
        };
        Ok(match self.identity(site)? {
            Some(identity) => builder.with_client_cert_resolver(identity),
            None => builder.with_no_client_auth(),
        })
    }

    /// With `ca`, clients are asked for a certificate, and must have one unless `optional`.
    pub fn server(&self, site: &Site, optional: bool) -> Result<ServerConfig, SettingError> {
        let identity = self.identity(site)?.ok_or_else(|| {
            SettingError::new(
                "tls",
                "a TLS listener needs tls: { cert: FILE, key: FILE }; `waystation certs` makes them",
            )
        })?;
        let verifier = match self.authorities(site)? {
            Some((authorities, roots)) => {
                let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider());
                let verifier = if optional { verifier.allow_unauthenticated() } else { verifier };
                WithLegacy::new(verifier.build().map_err(|error| SettingError::new("tls.ca", error))?, authorities)
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| SettingError::new("tls", error))?;
        Ok(builder.with_client_cert_verifier(verifier).with_cert_resolver(identity))
    }

    fn authorities(&self, site: &Site) -> Result<Option<Authorities>, SettingError> {
        let Some(path) = &self.ca else { return Ok(None) };
        let (authorities, mut roots) = (certificates(site, "tls.ca", path)?, RootCertStore::empty());
        for certificate in &authorities {
            roots
                .add(certificate.clone())
                .map_err(|error| SettingError::new("tls.ca", format!("{}: {error}", path.display())))?;
        }
        Ok(Some((authorities, roots.into())))
    }

    fn identity(&self, site: &Site) -> Result<Option<Arc<SingleCertAndKey>>, SettingError> {
        let (cert, key) = match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => (cert, key),
            (None, None) => return Ok(None),
            _ => return Err(SettingError::new("tls", "cert and key go together; give both")),
        };
        let private = PrivateKeyDer::from_pem_slice(site.read_text("tls.key", key)?.as_bytes()).map_err(|_| {
            SettingError::new("tls.key", format!("{} holds no PEM private key, or an encrypted one", key.display()))
        })?;
        let chain = certificates(site, "tls.cert", cert)?;
        let key = provider().key_provider.load_private_key(private).map_err(unusable)?;
        // rustls's own comparison cannot read a certificate of version 1.
        if chain.first().map(legacy::public_key).transpose().map_err(unusable)? != key.public_key() {
            return Err(unusable(rustls::InconsistentKeys::KeyMismatch.into()));
        }
        Ok(Some(Arc::new(CertifiedKey::new(chain, key).into())))
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it cross-compiles without cmake")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn unusable(error: rustls::Error) -> SettingError {
    SettingError::new("tls.key", format!("the key cannot be used with the certificate: {error}"))
}

fn certificates(site: &Site, key: &'static str, path: &Path) -> Result<Vec<CertificateDer<'static>>, SettingError> {
    parse_certificates(site.read(key, path)?, key, path)
}

fn parse_certificates(
    bytes: Vec<u8>,
    key: &'static str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, SettingError> {
    if x509_parser::parse_x509_certificate(&bytes).is_ok() {
        return Ok(vec![bytes.into()]);
    }
    let text = crate::common::text::decode(&bytes)
        .map_err(|error| SettingError::new(key, format!("{}: {error}", path.display())))?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| SettingError::new(key, format!("{} holds no PEM certificate", path.display())))
}

/// The common name of a verified certificate, which is its holder's user name.
pub fn common_name(certificate: &CertificateDer<'_>) -> Option<String> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    parsed.subject().iter_common_name().next()?.as_str().ok().map(String::from)
}

/// From when until when all of a file's certificates are valid, in seconds since 1970. Of a `ca` file's, any one.
pub fn validity(path: &Path, is_ca: bool) -> Result<(i64, i64), SettingError> {
    let period = |certificate: &CertificateDer<'_>| {
        let validity = x509_parser::parse_x509_certificate(certificate).ok()?.1.validity().clone();
        Some((validity.not_before.timestamp(), validity.not_after.timestamp()))
    };
    let join = |one: (i64, i64), other: (i64, i64)| match is_ca {
        true => (one.0.min(other.0), one.1.max(other.1)),
        false => (one.0.max(other.0), one.1.min(other.1)),
    };
    let bytes = std::fs::read(path).map_err(|error| SettingError::new("tls", error))?;
    let found = parse_certificates(bytes, "tls", path)?.iter().filter_map(period).reduce(join);
    found.ok_or_else(|| SettingError::new("tls", format!("{} holds no readable certificate", path.display())))
}

/// What is out of date about a file's first certificate, so that strict peers refuse it.
pub fn old_traits(path: &Path, is_servers: bool) -> Vec<&'static str> {
    let chain = std::fs::read(path).ok().and_then(|bytes| parse_certificates(bytes, "tls", path).ok());
    chain.iter().flatten().take(1).flat_map(|certificate| legacy::old_traits(certificate, is_servers)).collect()
}
