//! A certificate authority that lasts as long as the process.

use std::path::Path;
use std::{fs, io};

use odoh_transport::tls::{Certificates, ClientTls, ServerTls};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

pub struct Ca(CertifiedIssuer<'static, KeyPair>);

impl Ca {
    pub fn generate() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, "Throw-away test CA");
        let key = KeyPair::generate().expect("the system has randomness");
        Self(CertifiedIssuer::self_signed(parameters, key).expect("valid parameters"))
    }

    /// A certificate for a host, and its key, in PEM.
    pub fn issue(&self, host: &str) -> (String, String) {
        let key = KeyPair::generate().expect("the system has randomness");
        let parameters = CertificateParams::new([host.to_owned()]).expect("a host name");
        (parameters.signed_by(&key, &self.0).expect("valid parameters").pem(), key.serialize_pem())
    }

    /// Writes `ca.pem`, and `HOST.pem` and `HOST.key` for each host.
    pub fn write_to(&self, folder: &Path, hosts: &[&str]) -> io::Result<()> {
        for host in hosts {
            let (certificate, key) = self.issue(host);
            fs::write(folder.join(format!("{host}.pem")), certificate)?;
            fs::write(folder.join(format!("{host}.key")), key)?;
        }
        fs::write(folder.join("ca.pem"), self.0.pem())
    }

    pub fn server_tls(&self, host: &str) -> ServerTls {
        let (certificate, key) = self.issue(host);
        ServerTls::new(Certificates::from_pem(&certificate).expect("PEM"), &key)
            .expect("a matching key")
    }

    pub fn client_tls(&self) -> ClientTls {
        ClientTls::new(vec![Certificates::from_pem(&self.0.pem()).expect("PEM")])
            .expect("a usable root")
    }
}
