//! What ACME keeps on disk.

use odoh_transport::tls::{Certificates, Identity, TlsError};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::fs::state::StateFile;

/// The content of `acme.json`.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct AcmeState {
    /// The directory URL of the CA that the account belongs to.
    pub(super) directory: String,
    /// The account's credentials, in the format of `instant-acme`.
    pub(super) account: Option<serde_json::Value>,
    pub(super) certificate: Option<IssuedCertificate>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct IssuedCertificate {
    /// The hosts that the certificate was ordered for. The list is empty if another CA has issued
    /// it, so that it matches no configuration.
    pub(super) domains: Vec<String>,
    pub(super) chain: String,
    pub(super) key: Zeroizing<String>,
}

/// The content of `acme-order.json`: what a restart must not forget about an unfinished order.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct OrderState {
    /// The directory URL and the hosts that were configured. The rest holds only for these.
    pub(super) directory: String,
    pub(super) domains: Vec<String>,
    /// The Unix time before which the CA has asked not to be bothered.
    pub(super) retry_after: Option<u64>,
    pub(super) finalized: Option<FinalizedOrder>,
}

/// An order for which the CA may already have issued the certificate.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct FinalizedOrder {
    pub(super) url: String,
    pub(super) domains: Vec<String>,
    pub(super) key: Zeroizing<String>,
}

impl StateFile for AcmeState {
    const NAME: &str = "acme.json";
    const VERSION: u32 = 1;
}

impl StateFile for OrderState {
    const NAME: &str = "acme-order.json";
    const VERSION: u32 = 1;
}

impl AcmeState {
    /// Moves to the CA at `directory`. The old CA's certificate stays until it can be replaced.
    pub(super) fn switch_to(&mut self, directory: &str) {
        if self.directory == directory {
            return;
        }
        self.directory = directory.into();
        self.account = None;
        if let Some(certificate) = &mut self.certificate {
            certificate.domains.clear();
        }
    }
}

impl IssuedCertificate {
    pub(super) fn identity(&self) -> Result<Identity, TlsError> {
        Identity::new(Certificates::from_pem(&self.chain)?, &self.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_file_loads_with_its_account_and_certificate() {
        let saved: AcmeState =
            odoh_testnet::opens_whole(include_str!("../../../../tests/state-v1/acme.json"));
        assert!(
            serde_json::from_value::<instant_acme::AccountCredentials>(saved.account.unwrap())
                .is_ok()
        );
        assert!(saved.certificate.unwrap().identity().is_ok());
    }

    #[test]
    fn a_version_1_order_opens_whole() {
        let sample = include_str!("../../../../tests/state-v1/acme-order.json");
        assert!(odoh_testnet::opens_whole::<OrderState>(sample).finalized.is_some());
    }
}
