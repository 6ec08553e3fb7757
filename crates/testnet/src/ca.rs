//! A throw-away certificate authority.

use std::path::Path;
use std::{fs, io};

use odoh_transport::tls::{Certificates, ClientTls, Identity, LocalCa, Pem, ServerTls};

/// A certificate authority whose key exists only in memory.
pub struct Ca {
    issuer: LocalCa,
    root: Pem,
}

impl Ca {
    /// Creates a CA with a new key and root certificate.
    pub fn generate() -> Self {
        let (issuer, root) = LocalCa::generate().expect("the system has randomness");
        Self { issuer, root }
    }

    fn issue(&self, host: &str) -> Pem {
        self.issuer.issue(&host.parse().expect("a host")).expect("the system has randomness")
    }

    /// Writes `ca.pem` to `folder`, and issues `HOST.pem` and `HOST.key` there for each host.
    pub fn write_to(&self, folder: &Path, hosts: &[&str]) -> io::Result<()> {
        for host in hosts {
            let Pem { certificate, key } = self.issue(host);
            fs::write(folder.join(format!("{host}.pem")), certificate)?;
            fs::write(folder.join(format!("{host}.key")), key)?;
        }
        fs::write(folder.join("ca.pem"), &self.root.certificate)
    }

    /// Returns a TLS server configuration with a new certificate for `host`.
    pub fn server_tls(&self, host: &str) -> ServerTls {
        let Pem { certificate, key } = self.issue(host);
        let chain = Certificates::from_pem(&certificate).expect("PEM");
        let tls = ServerTls::new().expect("TLS is built in");
        tls.present(Identity::new(chain, &key).expect("its key"));
        tls
    }

    /// Returns a TLS client configuration that trusts this CA.
    pub fn client_tls(&self) -> ClientTls {
        ClientTls::new(vec![Certificates::from_pem(&self.root.certificate).expect("PEM")])
            .expect("a usable root")
    }
}
