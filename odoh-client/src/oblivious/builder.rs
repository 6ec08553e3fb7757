//! Builds an [`ObliviousResolver`] without a configuration file.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use odoh::Suite;
use odoh_daemon::{ConfigFile, StateDir, StateError};
use odoh_dns_service::{Nat64, NetworkResolvers, PrefixSource, Server};
use odoh_formats::{Host, StampKind};
use odoh_resolver::root;
use odoh_transport::tls::{Certificates, ClientTls};

use super::paths::explain_no_path;
use super::resolver::ObliviousResolver;
use super::settings::ObliviousSettings;
use crate::config::{self, KeyFetch, Privacy};
use crate::servers::bootstrap::Reach;
use crate::servers::builtin;
use crate::servers::directory::ServerSources;
use crate::servers::endpoint::{Directory, Location, Party, Position, Relay, Target};
use crate::storage::Storage;

/// The settings of an [`ObliviousResolver`]. [`build`](Self::build) checks them all.
///
/// With no settings, the resolver uses the built-in public relays and targets. Those relays have no
/// key tunnel, so each target then sees this machine's address when its key is fetched. To avoid
/// that, add a [relay](Self::relay) that has the tunnel, or a [key proxy](Self::key_proxy).
#[derive(Clone, Default)]
#[must_use]
pub struct Builder {
    relays: Vec<String>,
    targets: Vec<String>,
    suite: Suite,
    key_proxy: Option<String>,
    proxy: Option<String>,
    privacy: Privacy,
    state_dir: Option<PathBuf>,
    validates: bool,
    trust_anchors: Option<String>,
    root_certificates: Vec<String>,
    hosts: Vec<(String, IpAddr)>,
    bootstrap: Option<Vec<SocketAddr>>,
}

/// Why an [`ObliviousResolver`] could not be built.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// The value that was given to one of the builder's methods is not valid.
    #[error("{setting}: {problem}")]
    Invalid {
        /// The name of the method.
        setting: &'static str,
        /// What was expected.
        problem: String,
    },
    /// No relay may lead to any target, usually because they have the same operator.
    #[error("no path is allowed: {0}")]
    NoPath(String),
    /// The state folder holds a file from a newer release.
    #[error(transparent)]
    State(#[from] StateError),
    /// [`Builder::build`] was called outside a tokio runtime.
    #[error("a resolver must be built within a tokio runtime")]
    NoRuntime,
}

fn invalid(setting: &'static str, problem: impl Display) -> BuildError {
    BuildError::Invalid { setting, problem: problem.to_string() }
}

impl ObliviousResolver {
    /// Returns a builder with the default settings.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// Adds a relay by its URL, URI template or `sdns://` stamp, in place of the built-in ones.
    pub fn relay(mut self, url: impl Into<String>) -> Self {
        self.relays.push(url.into());
        self
    }

    /// Adds a target by its URL or `sdns://` stamp, in place of the built-in ones.
    pub fn target(mut self, url: impl Into<String>) -> Self {
        self.targets.push(url.into());
        self
    }

    /// Sets the HPKE suite for every target. A target without a key of that suite is not used.
    pub fn suite(self, suite: Suite) -> Self {
        Self { suite, ..self }
    }

    /// Fetches keys through a `socks5://` or `http://` proxy, such as Tor, if no relay has the key
    /// tunnel. No fetch is then direct. Queries do not go through the proxy.
    pub fn key_proxy(self, url: impl Into<String>) -> Self {
        Self { key_proxy: Some(url.into()), ..self }
    }

    /// Sends all HTTPS through a `socks5://` or `http://` proxy, which also resolves the host
    /// names.
    pub fn proxy(self, url: impl Into<String>) -> Self {
        Self { proxy: Some(url.into()), ..self }
    }

    /// Sets whether a key may be fetched from the target itself when there is no other way, which
    /// shows the target this machine's address. The default is `true`.
    pub fn allow_direct_key_fetch(mut self, is_allowed: bool) -> Self {
        self.privacy.key_fetch = if is_allowed { KeyFetch::Auto } else { KeyFetch::Relay };
        self
    }

    /// Sets whether a relay may lead to a target with the same domain, address or known operator.
    /// That operator would see both who asks and what is asked. The default is `false`.
    pub fn allow_same_operator(mut self, is_allowed: bool) -> Self {
        self.privacy.allow_same_operator = is_allowed;
        self
    }

    /// Saves keys, addresses and trust anchors in `folder`, which is created if necessary.
    ///
    /// Without a folder nothing is written, and each new resolver fetches every key. If those
    /// fetches are direct, a target can link them with the first names that follow.
    pub fn state_dir(self, folder: impl Into<PathBuf>) -> Self {
        Self { state_dir: Some(folder.into()), ..self }
    }

    /// Sets whether DNSSEC is validated here. By default the target's verdict is trusted.
    pub fn validate(self, validates: bool) -> Self {
        Self { validates, ..self }
    }

    /// Validates from these DS or DNSKEY records, in zone file form, in place of the root's keys.
    pub fn trust_anchors(self, records: impl Into<String>) -> Self {
        Self { trust_anchors: Some(records.into()), ..self }
    }

    /// Trusts the root certificates in `pem` as well as the system's.
    pub fn root_certificates(mut self, pem: impl Into<String>) -> Self {
        self.root_certificates.push(pem.into());
        self
    }

    /// Gives an address for the host of a relay, a target or the proxy, which is then not looked up.
    pub fn host_address(mut self, host: impl Into<String>, address: IpAddr) -> Self {
        self.hosts.push((host.into(), address));
        self
    }

    /// Sets the plain DNS resolvers that look up the hosts of relays and targets, and no other name.
    /// The default is Quad9 and Google over DoH, then over plain DNS, and last the network's own.
    pub fn bootstrap(self, resolvers: impl IntoIterator<Item = SocketAddr>) -> Self {
        Self { bootstrap: Some(resolvers.into_iter().collect()), ..self }
    }

    /// Checks the settings and starts the resolver, which begins to get its keys in the background.
    ///
    /// Call this within a tokio runtime. It succeeds whether or not there is a network.
    pub fn build(self) -> Result<ObliviousResolver, BuildError> {
        let settings = self.check()?;
        tokio::runtime::Handle::try_current().map_err(|_| BuildError::NoRuntime)?;
        let resolver = ObliviousResolver::start(settings)?;
        if self.validates {
            resolver.follow_anchors();
        }
        Ok(resolver)
    }

    fn check(&self) -> Result<ObliviousSettings, BuildError> {
        let mut privacy = self.privacy.clone();
        let key_proxy = self.key_proxy.as_deref().map(str::parse).transpose();
        privacy.key_proxy = key_proxy.map_err(|error| invalid("key_proxy", error))?;
        let pinned = self.pinned()?;
        let sources = self.sources(&pinned)?;
        if let Some(reason) = explain_no_path(&sources.configured(), &privacy) {
            return Err(BuildError::NoPath(reason));
        }
        let roots = self.root_certificates.iter().map(|pem| Certificates::from_pem(pem));
        let tls = roots.collect::<Result<_, _>>().and_then(ClientTls::new);
        let mut dnssec = config::validator_settings();
        if let Some(records) = &self.trust_anchors {
            dnssec.trust_anchors =
                root::parse_anchors(records).map_err(|error| invalid("trust_anchors", error))?;
        }
        let state = self.state_dir.as_deref();
        let network = Arc::new(NetworkResolvers::default());
        let proxy = self.proxy.as_deref().map(str::parse).transpose();
        let reach = Reach {
            resolvers: self.bootstrap.clone().map(|all| all.into_iter().map(Server::Udp).collect()),
            nat64: Nat64::new(PrefixSource::default(), network.clone()),
            network,
            pinned,
            proxy: proxy.map_err(|error| invalid("proxy", error))?,
            tls: tls.map_err(|error| invalid("root_certificates", error))?,
        };
        Ok(ObliviousSettings {
            storage: Storage::new(
                state.map(|folder| StateDir::new(&ConfigFile::default(), Some(folder), "")),
            ),
            sources: sources.into(),
            reach,
            time_servers: Vec::new(),
            privacy,
            ttl: dnssec.ttl,
            dnssec,
            validates: self.validates,
        })
    }

    fn pinned(&self) -> Result<HashMap<Host, Vec<IpAddr>>, BuildError> {
        let mut pinned = HashMap::<Host, Vec<_>>::new();
        for (host, address) in &self.hosts {
            let host = host.parse().map_err(|error| invalid("host_address", error))?;
            pinned.entry(host).or_default().push(*address);
        }
        Ok(pinned)
    }

    fn sources(&self, pinned: &HashMap<Host, Vec<IpAddr>>) -> Result<ServerSources, BuildError> {
        let parties = |setting, kind, given: &[String], defaults: &[&str]| {
            let party = |url: &str| {
                let location: Location = url.parse().map_err(|error| invalid(setting, error))?;
                location.check_kind(kind).map_err(|error| invalid(setting, error))?;
                Ok::<_, BuildError>(Party::new(location, None, pinned))
            };
            match given {
                [] => defaults.iter().map(|url| party(url)).collect::<Result<Vec<_>, _>>(),
                given => given.iter().map(|url| party(url)).collect(),
            }
        };
        let relays = parties("relay", StampKind::Relay, &self.relays, &builtin::RELAYS)?;
        let targets = parties("target", StampKind::Target, &self.targets, &builtin::TARGETS)?;
        let relay = |party| Relay { party, position: Position::Any, token: None };
        let directory = Directory {
            relays: relays.into_iter().map(relay).collect(),
            targets: targets.into_iter().map(|party| Target { party, suite: self.suite }).collect(),
        };
        Ok(ServerSources::without_lists(directory, pinned.clone()))
    }
}

impl fmt::Debug for Builder {
    /// Leaves out the proxies' URLs, which may hold a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("relays", &self.relays)
            .field("targets", &self.targets)
            .finish_non_exhaustive()
    }
}
