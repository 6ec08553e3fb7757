//! The checked settings of the answer pipeline, built from the sections of a configuration.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_policy::{ForwardingTable, Lists, LocalAnswer, LocalNames, NameList, SpecialUse};
use odoh_transport::rate::{PerAddress, Rate};
use odoh_wire::{Name, Question, TtlBounds};

use crate::config::{self, BlockedAnswer};
use crate::forward::{ForwardingRule, NetworkResolvers, Server, ServerGroup};
use crate::lists::file as list_file;
use crate::lists::selection::{DeviceGroup, ListSelection, RemoteList, Subscription};
use crate::nat64::Nat64;

/// The configuration keys whose values affect the content of cached answers.
const CACHE_AFFECTING_KEYS: &[&str] = &["routes", "network", "filter.rebind_exceptions"];

/// How many seconds' worth of queries a device may send at once. One web page can take a hundred.
const BURST_SECONDS: NonZeroU32 = NonZeroU32::new(10).expect("not zero");

/// The parsed configuration sections from which [`Settings`] are built.
#[derive(Clone, Copy)]
pub struct Sections<'a> {
    /// The `[cache]` section.
    pub cache: config::Cache,
    /// The `[filter]` section.
    pub filter: &'a config::Filter,
    /// The plain DNS part of the `[access]` section.
    pub access: &'a config::Access,
    /// The `[local]` section.
    pub local: &'a config::Local,
    /// The forwarding rules: the entries of `[[routes]]`, in order.
    pub routes: &'a [config::ForwardingRuleSection],
    /// The `[network]` section.
    pub network: &'a config::NetworkSection,
    /// The addresses on which the daemon serves plain DNS. Forwarding to them would loop, and is
    /// refused.
    pub listeners: &'a [SocketAddr],
}

/// The settings that a [`Service`](crate::Service) keeps for life.
#[derive(Clone, Copy)]
pub(crate) struct FixedSettings {
    pub(crate) cache_bytes: u64,
    /// Whether the cache is saved. `None` leaves it to the daemon's default.
    pub(crate) persist: Option<bool>,
    pub(crate) save_every: Duration,
    /// The bounds on the TTLs of forwarded answers. The upstream applies its own.
    pub(crate) ttl: TtlBounds,
}

/// The checked settings of a [`Service`](crate::Service), with the files that they name loaded.
#[non_exhaustive]
pub struct Settings {
    /// The size and behaviour of the answer cache.
    pub cache: config::Cache,
    /// The networks that may send plain DNS queries.
    pub access: config::Access,
    /// The block and allow lists that were read from files. Downloaded lists are not included.
    pub lists: Lists,
    /// The special-use zones (RFC 6761), which are answered locally.
    pub special_use: SpecialUse,
    /// Whether private addresses are removed from the answers for public names.
    pub rebind_protection: bool,
    /// Whether the TTLs of forwarded answers are [shortened at random](odoh_resolver::jittered_ttl).
    pub ttl_jitter: bool,
    /// The source of the NAT64 prefix, if AAAA records are to be synthesised (RFC 6147).
    pub nat64: Option<Arc<Nat64>>,
    pub(crate) rebind_exceptions: NameList,
    /// The block and allow lists that are downloaded.
    pub(crate) subscriptions: Vec<Subscription>,
    pub(crate) groups: Vec<DeviceGroup>,
    pub(crate) blocks_aaaa: bool,
    /// The rate limit for each device, if there is one.
    pub(crate) device_limit: Option<PerAddress>,
    pub(crate) refresh_every: Duration,
    pub(crate) blocked_answer: BlockedAnswer,
    pub(crate) local: LocalNames,
    pub(crate) forwarding_rules: ForwardingTable<ForwardingRule>,
    pub(crate) network: NetworkResolvers,
    /// The resolvers that names go to in captive portal mode.
    pub(crate) captive_portal: ServerGroup,
    /// Read only when a service is created, so a reload cannot apply it.
    pub(crate) fixed: FixedSettings,
    /// Text that changes with every setting that affects cached answers. When it changes, the cache
    /// is emptied.
    pub(crate) cache_fingerprint: String,
}

// The locks in `Settings` guard only caches and pools, which a panic cannot leave half changed.
impl std::panic::UnwindSafe for Settings {}
impl std::panic::RefUnwindSafe for Settings {}

impl Settings {
    /// Builds settings without local names or forwarding rules. Fails if `filter` names a list by
    /// URL.
    pub fn load(
        file: &ConfigFile,
        cache: config::Cache,
        filter: &config::Filter,
        access: config::Access,
        special_use: SpecialUse,
    ) -> Result<Self, ConfigError> {
        filter.refuse_urls(file)?;
        let sections = Sections {
            cache,
            filter,
            access: &access,
            local: &config::Local::default(),
            routes: &[],
            network: &config::NetworkSection::default(),
            listeners: &[],
        };
        Self::new(file, sections, special_use)
    }

    /// Checks the sections and reads the files that they name. Nothing is downloaded yet.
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
        let mut cache_fingerprint =
            format!("{}{}", filter.rebind_protection, file.summary(CACHE_AFFECTING_KEYS));
        let mut forwarding_rules = ForwardingTable::default();
        for (index, section) in sections.routes.iter().enumerate() {
            let loaded = section.load(file, &format!("routes[{index}]"), &network)?;
            forwarding_rules.push(loaded.names, loaded.rule);
            cache_fingerprint += &loaded.file_checksums;
        }
        let mut rebind_exceptions = NameList::default();
        rebind_exceptions.push(
            list_file::inline(file, "filter.rebind_exceptions", &filter.rebind_exceptions)?.into(),
        );
        let ListSelection { local: lists, subscriptions } = filter.load(file)?;
        Ok(Self {
            cache,
            access: sections.access.clone(),
            lists,
            special_use,
            rebind_protection: filter.rebind_protection,
            ttl_jitter: false,
            nat64: None,
            rebind_exceptions,
            subscriptions,
            groups: filter.load_groups(file)?,
            blocks_aaaa: filter.block_aaaa,
            device_limit: None,
            refresh_every: filter.refresh_every.0,
            blocked_answer: filter.blocked_answer,
            local: sections.local.load(file)?,
            forwarding_rules,
            network,
            captive_portal: ServerGroup::new(vec![Server::Network], ServerGroup::DEFAULT_TIMEOUT),
            fixed: FixedSettings {
                cache_bytes: cache.size.0,
                persist: cache.persist,
                save_every: cache.save_every.0,
                ttl: cache.ttl_bounds(file)?,
            },
            cache_fingerprint,
        })
    }

    /// Returns whether answers that were cached under `other` are valid under these settings too.
    pub(crate) fn is_cache_compatible(&self, other: &Self) -> bool {
        self.cache_fingerprint == other.cache_fingerprint
            && self.rebind_protection == other.rebind_protection
    }

    /// Returns the lists to download. One that is used twice is returned twice.
    pub(crate) fn remote_lists(&self) -> impl Iterator<Item = &RemoteList> {
        let of_groups = self.groups.iter().flat_map(|group| &group.lists.subscriptions);
        self.subscriptions.iter().chain(of_groups).map(|subscription| &subscription.list)
    }

    /// Refuses the queries of a device that sends more than `per_second` of them on average.
    pub fn limit_each_device(&mut self, per_second: NonZeroU32) {
        let burst = per_second.saturating_mul(BURST_SECONDS);
        let every = Duration::from_secs(1) / per_second.get();
        self.device_limit = Some(PerAddress::new(Rate { burst, every }));
    }

    /// Returns what the records of `[local]` say about `question`, if they have its name.
    pub fn local_answer(&self, question: &Question) -> Option<LocalAnswer> {
        self.local.answer(question)
    }

    /// Returns the forwarding rules, in the order of the configuration.
    pub fn forwarding_rules(&self) -> impl Iterator<Item = &ForwardingRule> {
        self.forwarding_rules.iter()
    }

    /// Returns whether a query to `resolver` would come back to this daemon.
    pub fn is_own(&self, resolver: SocketAddr) -> bool {
        self.network.is_own(resolver)
    }

    /// Returns the default resolvers that DHCP or a VPN has supplied, as far as they are known
    /// without waiting.
    pub fn network_resolvers(&self) -> Vec<SocketAddr> {
        self.network.resolvers(&Name::root())
    }

    /// Returns the default resolvers that DHCP or a VPN has supplied. On macOS and Windows, it
    /// waits for the system to be asked.
    pub async fn find_network_resolvers(&self) -> Vec<SocketAddr> {
        self.network.refresh().await;
        self.network_resolvers()
    }

    /// Returns whether private addresses must be removed from the answers for `name`. Stub zones
    /// and names with their own forwarding rule are exempt, because they are usually private zones.
    pub(crate) fn guards_against_rebinding(&self, name: &Name) -> bool {
        self.rebind_protection
            && !self.special_use.is_delegated(name)
            && self.rebind_exceptions.find(name).is_none()
            && self.forwarding_rules.find(name).is_none_or(|(_, matched)| matched.is_catch_all())
    }
}
