//! What the answer path is told by its configuration.

use std::net::SocketAddr;
use std::time::Duration;

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_policy::{Lists, LocalNames, NameList, RouteTable, SpecialUse};
use odoh_wire::{Name, TtlBounds};

use crate::config::{self, BlockedAnswer};
use crate::forward::{Group, Network, Route, Server};
use crate::lists::file as list_file;
use crate::lists::subscription::Subscription;

/// The keys here that have a say in what is cached.
const SHAPING_KEYS: &[&str] = &["routes", "network", "filter.rebind_exceptions"];

/// The parts of a configuration that bear on it.
#[derive(Clone, Copy)]
pub struct Sections<'a> {
    pub cache: config::Cache,
    pub filter: &'a config::Filter,
    pub access: &'a config::Access,
    pub local: &'a config::Local,
    pub routes: &'a [config::RouteSection],
    pub network: &'a config::NetworkSection,
    /// Where the daemon serves plain DNS, so that nothing is forwarded there.
    pub listeners: &'a [SocketAddr],
}

#[non_exhaustive]
pub struct Settings {
    pub cache: config::Cache,
    pub access: config::Access,
    /// Those that are files.
    pub lists: Lists,
    pub special_use: SpecialUse,
    pub rebind_protection: bool,
    pub(crate) rebind_exceptions: NameList,
    pub(crate) subscriptions: Vec<Subscription>,
    pub(crate) refresh_every: Duration,
    pub(crate) blocked_answer: BlockedAnswer,
    pub(crate) local: LocalNames,
    pub(crate) routes: RouteTable<Route>,
    pub(crate) network: Network,
    /// Where names go while the portal is open.
    pub(crate) portal: Group,
    pub(crate) ttl: TtlBounds,
    /// All here that has a say in what is cached. Answers do not outlive a change to it.
    pub(crate) provenance: String,
}

// Its locks guard only caches and pools, which a panic cannot leave half changed.
impl std::panic::UnwindSafe for Settings {}
impl std::panic::RefUnwindSafe for Settings {}

impl Settings {
    /// With no local names, no routes and no lists to download.
    pub fn load(
        file: &ConfigFile,
        cache: config::Cache,
        filter: &config::Filter,
        access: config::Access,
        special_use: SpecialUse,
    ) -> Result<Self, ConfigError> {
        filter.refuse_urls(file)?;
        let (access, local, network) = (&access, &Default::default(), &Default::default());
        Self::new(
            file,
            Sections { cache, filter, access, local, routes: &[], network, listeners: &[] },
            special_use,
        )
    }

    /// Reads the files that the sections name, and downloads nothing.
    pub fn new(
        file: &ConfigFile,
        sections: Sections<'_>,
        mut special_use: SpecialUse,
    ) -> Result<Self, ConfigError> {
        let Sections { cache, filter, .. } = sections;
        if filter.disable_firefox_doh {
            special_use.deny_firefox_canary();
        }
        let network = sections.network.load(file, sections.listeners.into());
        let mut provenance = format!("{}{}", filter.rebind_protection, file.summary(SHAPING_KEYS));
        let (mut routes, mut rebind_exceptions) = (RouteTable::default(), NameList::default());
        for (index, section) in sections.routes.iter().enumerate() {
            let (names, route, files) =
                section.load(file, &format!("routes[{index}]"), &network)?;
            routes.push(names, route);
            provenance += &files;
        }
        rebind_exceptions.push(
            list_file::inline(file, "filter.rebind_exceptions", &filter.rebind_exceptions)?.into(),
        );
        let (lists, subscriptions) = filter.load(file)?;
        Ok(Self {
            cache,
            access: sections.access.clone(),
            lists,
            special_use,
            rebind_protection: filter.rebind_protection,
            rebind_exceptions,
            subscriptions,
            refresh_every: filter.refresh_every.0,
            blocked_answer: filter.blocked_answer,
            local: sections.local.load(file)?,
            routes,
            network,
            portal: Group::new(vec![Server::Network], Group::DEFAULT_TIMEOUT),
            ttl: cache.ttl_bounds(file)?,
            provenance,
        })
    }

    /// Whether the answers that were cached under `other` hold under these too.
    pub(crate) fn caches_like(&self, other: &Self) -> bool {
        self.provenance == other.provenance && self.rebind_protection == other.rebind_protection
    }

    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.routes.iter()
    }

    /// Whether a query to `resolver` would come back to this daemon.
    pub fn is_own(&self, resolver: SocketAddr) -> bool {
        self.network.is_own(resolver)
    }

    /// The resolvers that DHCP or a VPN has supplied for names in general.
    pub fn network_resolvers(&self) -> Vec<SocketAddr> {
        self.network.resolvers(&Name::root())
    }

    /// Whether private addresses are to be dropped from the answers for a name.
    pub(crate) fn guards_against_rebinding(&self, name: &Name) -> bool {
        self.rebind_protection
            && !self.special_use.is_delegated(name)
            && self.rebind_exceptions.find(name).is_none()
            && self.routes.find(name).is_none_or(|(_, rule)| rule.is_catch_all())
    }
}
