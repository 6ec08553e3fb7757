//! Finds the addresses of relays, targets and list hosts, without asking this client or a target:
//! any address that a target returns may be one that it watches.
//!
//! Nothing found here is trusted. TLS decides whether the address is the host's. `hosts` keeps the
//! record, and `race` asks the resolvers.

mod hosts;
mod race;

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use odoh_daemon::StateError;
use odoh_dns_service::{Nat64, NetworkResolvers, Server};
use odoh_formats::{Host, Nat64Prefix, Stamp};
use odoh_merge::{Limits, Merger, Ticket};
use odoh_transport::client::{Client, Dialer, Lookup, PoolLimits, Proxy};
use odoh_transport::tls::ClientTls;
use odoh_wire::{DNS_PORT, Name};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::builtin;
use crate::storage::Storage;
use hosts::Hosts;
pub(crate) use hosts::Need;

/// The limit on concurrent look-ups. Their waiters are queries, which the DNS service limits.
const LOOKUPS: Limits = Limits::running(64, Duration::MAX);
/// How long an idle connection is reused. It exceeds the pause between the probes that keep a
/// relay's connection warm. After longer, a NAT may have forgotten the connection.
const MAX_IDLE: Duration = Duration::from_secs(60);

/// How the client reaches other hosts.
#[derive(Clone)]
pub(crate) struct Reach {
    /// The configured resolvers. `None` selects the built-in ones, and those in a host's stamp.
    pub(crate) resolvers: Option<Vec<Server>>,
    pub(crate) network: Arc<NetworkResolvers>,
    pub(crate) nat64: Arc<Nat64>,
    /// The addresses in `outbound.hosts`.
    pub(crate) pinned: HashMap<Host, Vec<IpAddr>>,
    pub(crate) proxy: Option<Proxy>,
    pub(crate) tls: ClientTls,
}

impl Reach {
    /// Returns whether a host's address has to be asked of a resolver.
    pub(crate) fn needs_lookup(&self, host: &Host) -> bool {
        matches!(host, Host::Name(name) if !is_localhost(name)) && !self.pinned.contains_key(host)
    }

    /// Returns whether a resolver can be asked without first looking up its own host.
    pub(crate) fn is_self_contained(&self, resolver: &Server) -> bool {
        resolver.host().is_none_or(|host| !self.needs_lookup(host))
    }

    fn client(&self, lookup: Arc<dyn Lookup>, proxy: Option<Proxy>) -> Client {
        let dialer = Dialer::new(self.pinned.clone(), lookup).proxied(proxy);
        Client::new(dialer, self.tls.clone(), PoolLimits::default()).with_max_idle(MAX_IDLE)
    }
}

fn is_localhost(name: &str) -> bool {
    name == "localhost" || name.ends_with(".localhost")
}

/// The host look-up of the client's HTTPS connections.
pub(crate) struct Bootstrap {
    reach: Reach,
    /// The client for encrypted resolvers.
    client: Client,
    stamps: Mutex<HashMap<Host, Stamp>>,
    servers: Mutex<HashSet<Name>>,
    hosts: Mutex<Hosts>,
    /// Whether plain resolvers have answered for a host that fails, and no encrypted one has.
    is_encryption_blocked: AtomicBool,
    encryption_test: Merger<(), ()>,
    lookups: Merger<String, ()>,
    storage: Storage,
}

impl Bootstrap {
    pub(crate) fn new(reach: Reach, storage: Storage) -> Result<Arc<Self>, StateError> {
        let saved = storage.readable().map(|state| state.load_if_readable()).transpose()?;
        // The proxy cannot carry the look-up of its own host.
        let proxy = reach.proxy.clone().filter(|proxy| !reach.needs_lookup(proxy.host()));
        Ok(Arc::new_cyclic(|this| Self {
            client: reach.client(Arc::new(HostLookup(this.clone())), proxy),
            reach,
            stamps: Mutex::default(),
            servers: Mutex::default(),
            hosts: Hosts::new(saved.flatten().unwrap_or_default()).into(),
            is_encryption_blocked: false.into(),
            encryption_test: Merger::new(LOOKUPS),
            lookups: Merger::new(LOOKUPS),
            storage,
        }))
    }

    /// Creates an HTTPS client that finds hosts here, for as long as this value lives.
    pub(crate) fn https_client(self: &Arc<Self>) -> Client {
        self.reach.client(Arc::new(HostLookup(Arc::downgrade(self))), self.reach.proxy.clone())
    }

    pub(crate) fn set_stamps(&self, stamps: HashMap<Host, Stamp>) {
        *self.stamps.lock() = stamps;
    }

    fn stamp(&self, name: &str) -> Option<Stamp> {
        self.stamps.lock().get(&Host::Name(name.into())).cloned()
    }

    /// Returns whether the resolvers are being asked for this host right now.
    pub(crate) fn is_looking_up(&self, name: &Name) -> bool {
        let hosts = self.hosts.lock();
        hosts.lookups_in_flight().any(|host| host.parse().is_ok_and(|host: Name| host == *name))
    }

    /// Sets the hosts that carry queries or serve keys. Those with fixed addresses are left out.
    pub(crate) fn set_servers<'a>(&'a self, hosts: impl Iterator<Item = &'a Host>) {
        let hosts = hosts.chain(self.reach.proxy.as_ref().map(Proxy::host));
        let looked_up = hosts.filter(|host| self.reach.needs_lookup(host));
        *self.servers.lock() = looked_up.filter_map(|host| host.to_string().parse().ok()).collect();
    }

    /// Returns whether `name` is one of the hosts that were given to `set_servers`.
    pub(crate) fn is_server(&self, name: &Name) -> bool {
        self.servers.lock().contains(name)
    }

    /// Returns whether the look-ups have gone as they do behind a captive portal.
    pub(crate) fn suggests_captive_portal(&self) -> bool {
        self.is_encryption_blocked.load(Relaxed) || self.hosts.lock().are_answers_hijacked()
    }

    /// Returns the addresses that a host most likely has, as far as they are known now.
    pub(crate) fn likeliest_addresses(&self, host: &Host) -> Vec<IpAddr> {
        match (self.reach.pinned.get(host), host) {
            (Some(pinned), _) => pinned.clone(),
            (None, Host::Address(address)) => vec![*address],
            (None, Host::Name(name)) => self.with_given(name, self.hosts.lock().likeliest(name)),
        }
    }

    /// Starts to look up a host, if that is due. The look-up continues without its ticket.
    pub(crate) fn refresh(self: &Arc<Self>, host: &Host, need: Need) -> Option<Ticket<()>> {
        match host {
            Host::Name(name) if self.reach.needs_lookup(host) => self.look_up_if_due(name, need),
            _ => None,
        }
    }

    /// Looks up a host that can be reached but is of no use. Returns whether it has a new address.
    pub(crate) async fn has_moved(self: &Arc<Self>, host: &Host) -> bool {
        let name = host.to_string();
        if self.reach.proxy.is_some() || self.hosts.lock().is_failing(&name) {
            return false;
        }
        let Some(mut lookup) = self.refresh(host, Need::Doubt) else { return false };
        lookup.wait().await.is_ok() && self.hosts.lock().has_moved(&name)
    }

    /// Returns whether a path was seen to have separate hosts, in this run or an earlier one.
    pub(crate) fn is_separate(&self, path: &str) -> bool {
        self.hosts.lock().is_separate(path)
    }

    pub(crate) fn set_separate(&self, path: &str, is_separate: bool) {
        self.change_hosts(|hosts| hosts.set_separate(path, is_separate));
    }

    /// Applies `change`, and saves the result if it returns `true`.
    fn change_hosts(&self, change: impl FnOnce(&mut Hosts) -> bool) {
        let mut hosts = self.hosts.lock();
        if change(&mut hosts)
            && let Some(state) = self.storage.writable()
        {
            state.save_or_warn(&hosts.saved);
        }
    }

    /// Adds the addresses that a host has without any look-up to those in `found`.
    fn with_given(&self, name: &str, mut found: Vec<IpAddr>) -> Vec<IpAddr> {
        if is_localhost(name) {
            return vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        }
        let stamped = self.stamp(name).and_then(|stamp| stamp.address);
        found.extend(stamped.filter(|address| !found.contains(address)));
        found
    }

    async fn addresses(self: &Arc<Self>, name: &str) -> Vec<IpAddr> {
        let known = || self.with_given(name, self.hosts.lock().candidates(name));
        let is_known = !known().is_empty();
        let is_only_given = is_known && self.hosts.lock().candidates(name).is_empty();
        if !is_only_given
            && let Some(mut lookup) = self.look_up_if_due(name, Need::Connection)
            && !is_known
        {
            let _ = lookup.wait().await;
        }
        known()
    }

    fn look_up_if_due(self: &Arc<Self>, name: &str, need: Need) -> Option<Ticket<()>> {
        if !self.hosts.lock().is_due(name, need, Instant::now().into_std()) {
            return None;
        }
        let this = self.clone();
        let host = name.to_owned();
        let look_up = async move {
            this.hosts.lock().on_lookup_started(&host);
            this.look_up(&host).await;
            this.hosts.lock().on_lookup_ended(&host, Instant::now().into_std());
        };
        self.lookups.join(name.into(), || look_up).ok()
    }

    async fn look_up(self: &Arc<Self>, host: &str) {
        let Ok(name) = host.parse::<Name>() else { return };
        let resolvers = self.resolvers_for(host, &name).await;
        let mut has_encrypted_answer = false;
        let mut has_plain_answer = false;
        race::race(&name, &resolvers, &self.client, |resolver, found| {
            has_encrypted_answer |= resolver.host().is_some();
            has_plain_answer |= resolver.host().is_none();
            self.hosts.lock().on_answer(host, found)
        })
        .await;
        if has_encrypted_answer || !has_plain_answer {
            self.is_encryption_blocked.store(false, Relaxed);
        } else if self.hosts.lock().is_failing(host) {
            // The test continues without its ticket.
            drop(self.encryption_test.join((), || self.clone().test_encryption(name, resolvers)));
        }
    }

    /// Finds out whether the encrypted resolvers are blocked, or have only lost the race.
    async fn test_encryption(self: Arc<Self>, name: Name, mut resolvers: Vec<Server>) {
        resolvers.retain(|resolver| resolver.host().is_some());
        let mut is_blocked = !resolvers.is_empty();
        race::race(&name, &resolvers, &self.client, |_, _| {
            is_blocked = false;
            true
        })
        .await;
        self.is_encryption_blocked.store(is_blocked, Relaxed);
    }

    /// Returns the resolvers to ask for a host, in order.
    async fn resolvers_for(&self, host: &str, name: &Name) -> Vec<Server> {
        let mut listed = self.reach.resolvers.clone().unwrap_or_else(|| {
            let own = self.stamp(host).map(|stamp| stamp.bootstrap).unwrap_or_default();
            // A loopback resolver in a stamp could be this client itself.
            let remote = own.into_iter().filter(|address| !address.is_loopback());
            builtin::bootstrap(remote.map(|address| Server::Udp((address, DNS_PORT).into())))
        });
        // The look-up of a resolver or of the proxy must not wait for another such look-up.
        let helpers = listed.iter().filter_map(Server::host);
        let mut helpers = helpers.chain(self.reach.proxy.as_ref().map(Proxy::host));
        if helpers.any(|helper| *helper == Host::Name(host.into())) {
            listed.retain(|resolver| self.reach.is_self_contained(resolver));
        }
        let prefix = match listed.iter().filter_map(Server::address).any(is_remote_ipv4) {
            true => self.reach.nat64.prefix().await,
            false => None,
        };
        if listed.iter().any(|resolver| matches!(resolver, Server::Network)) {
            self.reach.network.refresh().await;
        }
        let expand = |resolver| match resolver {
            Server::Network => {
                self.reach.network.resolvers(name).into_iter().map(Server::Udp).collect()
            }
            Server::Udp(address) => forms_of(address, prefix).map(Server::Udp).collect(),
            Server::Tcp(address) => forms_of(address, prefix).map(Server::Tcp).collect(),
            encrypted => vec![encrypted],
        };
        listed.into_iter().flat_map(expand).collect()
    }
}

fn is_remote_ipv4(address: SocketAddr) -> bool {
    address.is_ipv4() && !address.ip().is_loopback()
}

/// Returns a resolver's address, followed by its NAT64 form if it has one.
fn forms_of(address: SocketAddr, prefix: Option<Nat64Prefix>) -> impl Iterator<Item = SocketAddr> {
    let translated = match (address, prefix) {
        (SocketAddr::V4(v4), Some(prefix)) if is_remote_ipv4(address) => {
            Some((prefix.embed(*v4.ip()), v4.port()).into())
        }
        _ => None,
    };
    [address].into_iter().chain(translated)
}

/// A dialer's handle on the bootstrap. It is weak, because the bootstrap has a dialer of its own.
struct HostLookup(Weak<Bootstrap>);

impl HostLookup {
    /// Returns the bootstrap, unless the host has fixed addresses.
    fn responsible_for(&self, name: &str) -> Option<Arc<Bootstrap>> {
        self.0.upgrade().filter(|bootstrap| bootstrap.reach.needs_lookup(&Host::Name(name.into())))
    }
}

impl Lookup for HostLookup {
    fn addresses<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        Box::pin(async move {
            let Some(bootstrap) = self.0.upgrade() else { return Vec::new() };
            bootstrap.addresses(name).await
        })
    }

    fn forget(&self, name: &str) {
        if let Some(bootstrap) = self.responsible_for(name) {
            bootstrap.hosts.lock().on_failure(name);
            bootstrap.look_up_if_due(name, Need::Connection);
        }
    }

    fn confirm(&self, name: &str, address: IpAddr) {
        if let Some(bootstrap) = self.responsible_for(name) {
            bootstrap.change_hosts(|hosts| hosts.on_proof(name, address));
        }
    }

    fn nat64_prefix(&self) -> BoxFuture<'_, Option<Nat64Prefix>> {
        Box::pin(async { self.0.upgrade()?.reach.nat64.prefix().await })
    }

    fn certificate_pins(&self, host: &Host) -> Vec<[u8; 32]> {
        let stamp =
            self.0.upgrade().and_then(|bootstrap| bootstrap.stamps.lock().get(host).cloned());
        stamp.map(|stamp| stamp.certificate_pins).unwrap_or_default()
    }
}
