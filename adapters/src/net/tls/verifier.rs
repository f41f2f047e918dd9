//! Gives a certificate to webpki, and to `legacy` if webpki refuses it and it is of an old kind.

use std::{fmt::Debug, sync::Arc};

use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerMisbehaved, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::danger::{ClientCertVerified, ClientCertVerifier},
};
use webpki::RawPublicKeyEntity;

use super::legacy::{self, Check, Holder};

#[derive(Debug)]
pub struct WithLegacy<V: ?Sized> {
    strict: Arc<V>,
    authorities: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl<V: ?Sized> WithLegacy<V> {
    pub fn new(strict: Arc<V>, authorities: Vec<CertificateDer<'static>>) -> Arc<Self> {
        Arc::new(Self { strict, authorities, algorithms: super::provider().signature_verification_algorithms })
    }

    /// `refusal` is webpki's, and stands unless the certificate is of an old kind.
    fn reconsider(
        &self,
        refusal: Error,
        (peer, intermediates): (&CertificateDer<'_>, &[CertificateDer<'_>]),
        holder: Holder<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        if legacy::old_traits(peer, matches!(holder, Holder::Server(_))).is_empty() {
            return Err(refusal);
        }
        Check { authorities: &self.authorities, algorithms: &self.algorithms, holder, now }.run(peer, intermediates)
    }

    /// The handshake's signature is checked against the bare key, since webpki cannot read every certificate.
    fn check_tls12(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let offered = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let (_, algorithms) = offered.ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        let key = legacy::public_key(peer)?;
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        match algorithms.iter().any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }
}

/// The methods that the two verifier traits have alike.
macro_rules! signature_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            peer: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.check_tls12(message, peer, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            peer: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(message, &legacy::public_key(peer)?, signed, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl<V: ServerCertVerifier + Debug + ?Sized> ServerCertVerifier for WithLegacy<V> {
    fn verify_server_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.strict.verify_server_cert(peer, intermediates, name, ocsp, now).or_else(|refusal| {
            self.reconsider(refusal, (peer, intermediates), Holder::Server(name), now)?;
            Ok(ServerCertVerified::assertion())
        })
    }

    signature_methods!();
}

impl<V: ClientCertVerifier + Debug + ?Sized> ClientCertVerifier for WithLegacy<V> {
    fn client_auth_mandatory(&self) -> bool {
        self.strict.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.strict.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.strict.verify_client_cert(peer, intermediates, now).or_else(|refusal| {
            self.reconsider(refusal, (peer, intermediates), Holder::Client, now)?;
            Ok(ClientCertVerified::assertion())
        })
    }

    signature_methods!();
}
