//! `waystation certs`: a private authority, and certificates that it signs.

use std::{fs, path::PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_RSA_SHA256, date_time_ymd,
};
use rsa::pkcs8::EncodePrivateKey;

use super::{create, say};

#[derive(Args)]
pub struct Certs {
    /// The folder for the files. Its ca.pem and ca.key are used, or made if they are missing
    #[arg(long, default_value = "certs", value_name = "FOLDER")]
    dir: PathBuf,
    /// Make a server's certificate for these host names and addresses. The first names the files
    #[arg(long, value_name = "NAME[,NAME…]", value_delimiter = ',')]
    server: Vec<String>,
    /// Make a client's certificate. Its name is the user's name in the ACL
    #[arg(long, value_name = "USER")]
    client: Vec<String>,
    /// How long they are valid
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u8).range(1..=100))]
    years: u8,
    /// Make RSA keys of 2,048 bits, for devices that lack ECDSA, such as Tasmota's
    #[arg(long)]
    rsa: bool,
}

impl Certs {
    pub fn run(self) -> anyhow::Result<()> {
        let mut names = vec!["ca"];
        for name in self.server.first().into_iter().chain(&self.client) {
            let plain =
                !name.is_empty() && !name.starts_with('.') && !name.contains(|c: char| c == '/' || c.is_control());
            ensure!(plain && !names.contains(&name.as_str()), "{name:?} cannot name a certificate's files here");
            let taken = self.files(name).into_iter().find(|path| path.exists());
            ensure!(taken.is_none(), "{} exists; remove it to make a new one", taken.unwrap_or_default().display());
            names.push(name);
        }
        fs::create_dir_all(&self.dir).with_context(|| format!("cannot create {}", self.dir.display()))?;
        let authority = self.authority()?;
        if let Some(name) = self.server.first() {
            let params = CertificateParams::new(self.server.clone()).context("--server")?;
            self.issue(name, params, ExtendedKeyUsagePurpose::ServerAuth, &authority)?;
        }
        for name in &self.client {
            self.issue(name, CertificateParams::default(), ExtendedKeyUsagePurpose::ClientAuth, &authority)?;
        }
        if names.len() == 1 {
            say("Add --server NAME for a listener's certificate, and --client USER for a device's.\n")?;
        }
        Ok(())
    }

    fn files(&self, name: &str) -> [PathBuf; 2] {
        ["pem", "key"].map(|ending| self.dir.join(format!("{name}.{ending}")))
    }

    fn new_key(&self) -> anyhow::Result<KeyPair> {
        if !self.rsa {
            return Ok(KeyPair::generate()?);
        }
        let key = rsa::PrivateKey::new(&mut getrandom::SysRng, 2048)?.to_pkcs8_der()?;
        Ok(KeyPair::from_pkcs8_der_and_sign_algo(&key.as_bytes().into(), &PKCS_RSA_SHA256)?)
    }

    fn authority(&self) -> anyhow::Result<Issuer<'static, KeyPair>> {
        let [cert, key] = self.files("ca");
        if cert.exists() || key.exists() {
            let read =
                |path: &PathBuf| fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()));
            let pair = KeyPair::from_pem(&read(&key)?)?;
            ensure!(
                !self.rsa || pair.algorithm() == &PKCS_RSA_SHA256,
                "{} is no RSA key, so a device that has only RSA could not check its signature; name a new --dir",
                key.display()
            );
            return Issuer::from_ca_cert_pem(&read(&cert)?, pair).context("ca.pem");
        }
        let name = format!("Waystation CA {}", hex::encode(waystation_adapters::common::random::<4>()));
        let (mut params, pair) = (self.named(&name, CertificateParams::default()), self.new_key()?);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        self.save("ca", &params.self_signed(&pair)?.pem(), &pair)?;
        Ok(Issuer::new(params, pair))
    }

    fn issue(
        &self,
        name: &str,
        params: CertificateParams,
        purpose: ExtendedKeyUsagePurpose,
        authority: &Issuer<'_, KeyPair>,
    ) -> anyhow::Result<()> {
        let (mut params, pair) = (self.named(name, params), self.new_key()?);
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.key_usages.extend(self.rsa.then_some(KeyUsagePurpose::KeyEncipherment));
        params.extended_key_usages = vec![purpose];
        params.use_authority_key_identifier_extension = true;
        self.save(name, &params.signed_by(&pair, authority)?.pem(), &pair)
    }

    fn named(&self, name: &str, mut params: CertificateParams) -> CertificateParams {
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        // A Pi or a sensor with no real-time clock boots in 1970, and this machine's clock may be wrong too.
        let year = i32::from(jiff::Timestamp::now().to_zoned(jiff::tz::TimeZone::UTC).year()).max(2026);
        (params.not_before, params.not_after) =
            (date_time_ymd(1970, 1, 1), date_time_ymd(year + i32::from(self.years), 12, 31));
        params
    }

    fn save(&self, name: &str, certificate: &str, pair: &KeyPair) -> anyhow::Result<()> {
        let [cert, key] = self.files(name);
        create(&key, &pair.serialize_pem(), true)?;
        create(&cert, certificate, false)?;
        say(&format!("made {} and {}\n", cert.display(), key.display()))
    }
}
