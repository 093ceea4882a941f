//! A certificate authority for one test, and the files that it issues.

use std::fs;
use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::CertificateDer;
use tempfile::TempDir;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    directory: TempDir,
}

pub struct Issued {
    pub der: CertificateDer<'static>,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Authority {
    pub fn create() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let name = format!("test authority {}", fastrand::u64(..));
        parameters.distinguished_name.push(DnType::CommonName, name);
        let issuer =
            CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        let authority = Self {
            issuer,
            directory: TempDir::new().unwrap(),
        };
        fs::write(authority.file(), authority.issuer.pem()).unwrap();
        authority
    }

    /// The authority's own certificate.
    pub fn file(&self) -> PathBuf {
        self.directory.path().join("ca.pem")
    }

    /// Issuing for a name again overwrites its files.
    pub fn issue(&self, name: &str) -> Issued {
        self.issue_with(name, |_| {})
    }

    pub fn issue_with(&self, name: &str, adjust: fn(&mut CertificateParams)) -> Issued {
        let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
        adjust(&mut parameters);
        let key = KeyPair::generate().unwrap();
        let certificate = parameters.signed_by(&key, &self.issuer).unwrap();
        let path = |ending| self.directory.path().join(format!("{name}.{ending}"));
        fs::write(path("crt"), certificate.pem()).unwrap();
        fs::write(path("key"), key.serialize_pem()).unwrap();
        Issued {
            der: certificate.der().clone(),
            certificate: path("crt"),
            key: path("key"),
        }
    }
}

impl Issued {
    /// The settings of a TLS listener on loopback that presents this certificate.
    pub fn listener(&self) -> String {
        format!(
            "tls.listen = '127.0.0.1:0'\ntls.certificate = {:?}\ntls.key = {:?}",
            self.certificate, self.key
        )
    }
}
