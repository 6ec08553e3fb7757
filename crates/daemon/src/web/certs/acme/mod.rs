//! Gets and renews a certificate by ACME's TLS-ALPN-01 challenge (RFC 8555, RFC 8737).
//!
//! `renewal` is the long-lived task. It asks `schedule` when to act, and has the `authority` issue
//! the certificate.

mod authority;
mod http;
mod renewal;
mod schedule;
mod state;

use instant_acme::LetsEncrypt;
use odoh_formats::Host;
use odoh_transport::Url;
use odoh_transport::tls::ServerTls;
use serde::Deserialize;

use self::http::HttpAdapter;
use crate::config::{ConfigError, ConfigFile};
use crate::fs::state::{StateDir, StateError};
use crate::readiness::Readiness;
use crate::sections::Outbound;
use authority::Authority;
use renewal::Renewal;

/// The only profile under which Let's Encrypt issues a certificate for an IP address.
const PROFILE_FOR_ADDRESSES: &str = "shortlived";

/// The `[acme]` section of a configuration, for a certificate that is renewed automatically.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AcmeSection {
    pub(crate) domains: Vec<Host>,
    /// An e-mail address.
    contact: Option<String>,
    pub(crate) directory: Option<Url>,
    /// The name of one of the CA's kinds of certificate.
    profile: Option<String>,
}

/// The `--acme` command-line option, a shortcut for an [`AcmeSection`].
#[derive(Clone, Debug, Default, clap::Args)]
pub struct AcmeArgs {
    /// Get and renew a certificate for this host from Let's Encrypt, whose terms you thereby
    /// accept. Port 443 must be reachable from the internet. May be repeated
    #[arg(long, global = true, value_name = "HOST")]
    acme: Vec<Host>,
}

impl AcmeArgs {
    /// Returns `section` with its domains replaced by the hosts of `--acme`, if any were given.
    pub fn apply_to(&self, section: Option<AcmeSection>) -> Option<AcmeSection> {
        if self.acme.is_empty() {
            return section;
        }
        Some(AcmeSection { domains: self.acme.clone(), ..section.unwrap_or_default() })
    }

    #[cfg(unix)]
    pub(crate) fn hosts(&self) -> &[Host] {
        &self.acme
    }
}

/// The checked form of an [`AcmeSection`].
#[derive(Clone)]
pub(crate) struct Acme {
    hosts: Vec<Host>,
    authority: Authority,
}

impl Acme {
    pub(crate) fn new(
        file: &ConfigFile,
        section: AcmeSection,
        outbound: &Outbound,
    ) -> Result<Self, ConfigError> {
        let AcmeSection { domains, contact, directory, profile } = section;
        if domains.is_empty() {
            return Err(file.invalid("acme.domains", "expected a host name or an IP address"));
        }
        let directory =
            directory.map_or(LetsEncrypt::Production.url().into(), |url| url.to_string());
        let is_lets_encrypt =
            [LetsEncrypt::Production, LetsEncrypt::Staging].iter().any(|ca| ca.url() == directory);
        let has_address = domains.iter().any(|host| matches!(host, Host::Address(_)));
        let needed_profile = (is_lets_encrypt && has_address).then(|| PROFILE_FOR_ADDRESSES.into());
        let mailto =
            |address: String| format!("mailto:{}", address.trim().trim_start_matches("mailto:"));
        let authority = Authority {
            directory,
            contact: contact.map(mailto),
            profile: profile.map(|name| name.trim().into()).or(needed_profile),
            http: HttpAdapter::new(outbound.client(file)?),
        };
        Ok(Self { hosts: domains, authority })
    }

    pub(crate) fn first_host(&self) -> Option<Host> {
        self.hosts.first().cloned()
    }

    /// Presents the saved certificate, if there is one. Returns the task that orders and renews
    /// certificates.
    pub(crate) fn resume(
        self,
        state: StateDir,
        tls: ServerTls,
        readiness: &Readiness,
    ) -> Result<impl Future<Output = ()> + use<>, StateError> {
        let as_text = |host: &Host| match host {
            // ACME has no brackets around an IPv6 address.
            Host::Address(address) => address.to_string(),
            Host::Name(name) => name.to_string(),
        };
        let domains: Vec<_> = self.hosts.iter().map(as_text).collect();
        let renewal = Renewal::load(self.authority, domains.clone(), state, tls.clone())?;
        readiness.add(move || {
            let chain = tls.identity()?.chain();
            let is_of_use = domains.iter().any(|host| chain.is_for(host));
            (!is_of_use).then_some("the certificate is for other hosts")
        });
        Ok(renewal.run())
    }
}
