//! A certificate authority that lasts as long as the process.

use std::path::Path;
use std::{fs, io};

use odoh_transport::tls::{Certificates, ClientTls, Identity, LocalCa, Pem, ServerTls};

pub struct Ca(LocalCa, Pem);

impl Ca {
    pub fn generate() -> Self {
        let (ca, pem) = LocalCa::generate().expect("the system has randomness");
        Self(ca, pem)
    }

    fn issue(&self, host: &str) -> Pem {
        self.0.issue(&host.parse().expect("a host")).expect("the system has randomness")
    }

    /// Writes `ca.pem`, and `HOST.pem` and `HOST.key` for each host.
    pub fn write_to(&self, folder: &Path, hosts: &[&str]) -> io::Result<()> {
        for host in hosts {
            let Pem { certificate, key } = self.issue(host);
            fs::write(folder.join(format!("{host}.pem")), certificate)?;
            fs::write(folder.join(format!("{host}.key")), key)?;
        }
        fs::write(folder.join("ca.pem"), &self.1.certificate)
    }

    pub fn server_tls(&self, host: &str) -> ServerTls {
        let (Pem { certificate, key }, tls) =
            (self.issue(host), ServerTls::new().expect("TLS is built in"));
        tls.present(
            Identity::new(Certificates::from_pem(&certificate).expect("PEM"), &key)
                .expect("its key"),
        );
        tls
    }

    pub fn client_tls(&self) -> ClientTls {
        ClientTls::new(vec![Certificates::from_pem(&self.1.certificate).expect("PEM")])
            .expect("a usable root")
    }
}
