//! Checks the certificates that the usual OpenSSL tutorials make, which webpki refuses: X.509 version 1, a common name
//! with no alternative name, and one that is its own authority.
//!
//! Only the peer's own certificate may be old, and only under an authority that the operator has named. Signatures,
//! dates, purposes and host names are checked as for any other.

use std::net::IpAddr;

use rustls::{
    CertificateError, Error,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime},
};
use webpki::RawPublicKeyEntity;
use x509_parser::{
    extensions::{GeneralName, ParsedExtension},
    prelude::{X509Certificate, X509Version},
};

/// The most intermediate authorities between a peer and the operator's.
const MAX_DEPTH: usize = 4;
/// Bounds the signatures that a peer can make us check.
const MAX_INTERMEDIATES: usize = 8;

/// Whose certificate is checked.
#[derive(Clone, Copy)]
pub enum Holder<'a> {
    Server(&'a ServerName<'a>),
    Client,
}

pub struct Check<'a> {
    pub authorities: &'a [CertificateDer<'static>],
    pub algorithms: &'a WebPkiSupportedAlgorithms,
    pub holder: Holder<'a>,
    pub now: UnixTime,
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, Error> {
    let parsed = x509_parser::parse_x509_certificate(der).ok().filter(|(rest, _)| rest.is_empty());
    parsed.map(|(_, certificate)| certificate).ok_or(CertificateError::BadEncoding.into())
}

pub fn public_key<'a>(der: &'a CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'a>, Error> {
    Ok(parse(der)?.tbs_certificate.subject_pki.raw.into())
}

/// Empty for a certificate that webpki judges fairly.
pub fn old_traits(der: &CertificateDer<'_>, is_servers: bool) -> Vec<&'static str> {
    let Ok(certificate) = parse(der) else { return Vec::new() };
    let has_no_names = is_servers && matches!(certificate.subject_alternative_name(), Ok(None));
    let traits = [
        (certificate.version() == X509Version::V1, "it is of X.509 version 1"),
        (has_no_names, "it has a common name and no alternative name"),
        (certificate.is_ca(), "it is marked as an authority"),
    ];
    traits.into_iter().filter_map(|(holds, words)| holds.then_some(words)).collect()
}

impl Check<'_> {
    pub fn run(&self, peer: &CertificateDer<'_>, intermediates: &[CertificateDer<'_>]) -> Result<(), Error> {
        let certificate = parse(peer)?;
        if !self.authorities.iter().any(|authority| authority == peer) {
            self.check_chain(&certificate, intermediates)?;
        }
        self.check_terms(&certificate)?;
        match self.holder {
            Holder::Server(name) if !is_for(&certificate, name) => Err(CertificateError::NotValidForName.into()),
            _ => Ok(()),
        }
    }

    fn check_chain(&self, peer: &X509Certificate<'_>, intermediates: &[CertificateDer<'_>]) -> Result<(), Error> {
        let authorities: Vec<X509Certificate<'_>> = self.authorities.iter().flat_map(parse).collect();
        let offered: Vec<X509Certificate<'_>> = intermediates.iter().take(MAX_INTERMEDIATES).flat_map(parse).collect();
        let mut subject = peer;
        for depth in 0..=MAX_DEPTH {
            if authorities.iter().any(|authority| self.has_signed(authority, subject)) {
                return Ok(());
            }
            let issuer = offered.iter().find(|issuer| may_sign(issuer, depth) && self.has_signed(issuer, subject));
            subject = issuer.ok_or(CertificateError::UnknownIssuer)?;
            self.check_terms(subject)?;
        }
        Err(CertificateError::UnknownIssuer.into())
    }

    /// Name constraints are not evaluated here, so an authority that has any vouches for no old certificate.
    fn has_signed(&self, issuer: &X509Certificate<'_>, subject: &X509Certificate<'_>) -> bool {
        let key = SubjectPublicKeyInfoDer::from(issuer.public_key().raw);
        let (signed, signature) = (subject.tbs_certificate.as_ref(), &subject.signature_value.data);
        issuer.subject().as_raw() == subject.issuer().as_raw()
            && matches!(issuer.name_constraints(), Ok(None))
            && RawPublicKeyEntity::try_from(&key).is_ok_and(|key| {
                self.algorithms.all.iter().any(|algorithm| key.verify_signature(*algorithm, signed, signature).is_ok())
            })
    }

    /// Checks a certificate's dates, its purpose, and that it has no critical extension which we would ignore.
    fn check_terms(&self, certificate: &X509Certificate<'_>) -> Result<(), CertificateError> {
        let now = i64::try_from(self.now.as_secs()).unwrap_or(i64::MAX);
        if now < certificate.validity().not_before.timestamp() {
            return Err(CertificateError::NotValidYet);
        }
        if now > certificate.validity().not_after.timestamp() {
            return Err(CertificateError::Expired);
        }
        certificate.extensions().iter().try_for_each(|extension| match (extension.parsed_extension(), self.holder) {
            (ParsedExtension::ExtendedKeyUsage(usage), Holder::Server(_)) if usage.server_auth => Ok(()),
            (ParsedExtension::ExtendedKeyUsage(usage), Holder::Client) if usage.client_auth => Ok(()),
            (ParsedExtension::ExtendedKeyUsage(_), _) => Err(CertificateError::InvalidPurpose),
            (ParsedExtension::ParseError { .. }, _) => Err(CertificateError::BadEncoding),
            (
                ParsedExtension::BasicConstraints(_)
                | ParsedExtension::KeyUsage(_)
                | ParsedExtension::SubjectAlternativeName(_),
                _,
            ) => Ok(()),
            _ if extension.critical => Err(CertificateError::UnhandledCriticalExtension),
            _ => Ok(()),
        })
    }
}

/// Whether an intermediate is an authority, with `below` other intermediates between it and the peer.
fn may_sign(issuer: &X509Certificate<'_>, below: usize) -> bool {
    let constraints = issuer.basic_constraints().ok().flatten().map(|extension| extension.value);
    constraints.is_some_and(|own| own.ca && own.path_len_constraint.is_none_or(|most| below <= most as usize))
        && issuer.key_usage().is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()))
}

/// The common name counts only where there is no alternative name (RFC 6125, section 6.4.4).
fn is_for(certificate: &X509Certificate<'_>, wanted: &ServerName<'_>) -> bool {
    let host = wanted.to_str();
    let address = host.parse::<IpAddr>().ok();
    let matches = |name: &GeneralName<'_>| match (name, address) {
        (GeneralName::DNSName(pattern), None) => matches_host(pattern, &host),
        (GeneralName::IPAddress(bytes), Some(IpAddr::V4(address))) => **bytes == address.octets(),
        (GeneralName::IPAddress(bytes), Some(IpAddr::V6(address))) => **bytes == address.octets(),
        _ => false,
    };
    match certificate.subject_alternative_name() {
        Ok(Some(names)) => names.value.general_names.iter().any(matches),
        Ok(None) => certificate.subject().iter_common_name().flat_map(|name| name.as_str()).any(|name| match address {
            Some(address) => name.parse() == Ok(address),
            None => matches_host(name, &host),
        }),
        Err(_) => false,
    }
}

/// A wildcard stands for the whole first label, and needs two labels after it.
fn matches_host(pattern: &str, host: &str) -> bool {
    let host = host.strip_suffix('.').unwrap_or(host);
    match pattern.strip_prefix("*.").filter(|rest| rest.contains('.')) {
        Some(rest) => host.split_once('.').is_some_and(|(_, domain)| domain.eq_ignore_ascii_case(rest)),
        None => host.eq_ignore_ascii_case(pattern),
    }
}

#[cfg(test)]
mod tests {
    use super::matches_host;

    #[test]
    fn wildcard_covers_one_label_below_a_domain() {
        assert!(matches_host("*.Example.org", "pi.example.org.") && matches_host("PI", "pi"));
        assert!(["example.org", "a.pi.example.org"].iter().all(|host| !matches_host("*.example.org", host)));
        assert!(!matches_host("*.org", "example.org") && !matches_host("*", "pi"));
    }
}
