//! Converts the iterator's caches to and from their [saved](crate::saved) form.

use std::net::IpAddr;
use std::time::Duration;

use odoh_wire::{Name, Rtype};

use super::delegation::NameServer;
use super::state::IterativeResolver;
use crate::limits;
use crate::saved::{Expiring, SavedServers};

impl IterativeResolver {
    pub(crate) fn saved(&self) -> impl Iterator<Item = Expiring<SavedServers>> {
        let delegations = self.delegations.iter().map(|(delegation, ttl)| {
            let server = |server: &NameServer| (server.name.clone(), server.glue.clone());
            let value = SavedServers::Delegation {
                zone: delegation.zone.clone(),
                has_ds: delegation.has_ds,
                servers: delegation.servers.iter().map(server).collect(),
            };
            Expiring { ttl, value }
        });
        // An empty entry may stand for a failure.
        let addresses = self.addresses.iter().filter(|(_, addresses, _)| !addresses.is_empty());
        let addresses = addresses.map(|((server, Rtype(rtype)), addresses, ttl)| Expiring {
            ttl,
            value: SavedServers::Addresses { server, rtype, addresses: addresses.to_vec() },
        });
        let distances = self.infra_cache.distances().map(|(address, rtt, ttl)| {
            let microseconds = u32::try_from(rtt.as_micros()).unwrap_or(u32::MAX);
            Expiring { ttl, value: SavedServers::Distance { address, microseconds } }
        });
        distances.chain(addresses).chain(delegations)
    }

    /// Restores one entry, within the limits that apply to a server's reply.
    pub(crate) fn restore(&self, Expiring { ttl, value }: Expiring<SavedServers>) {
        let record_ttl = ttl.min(self.ttl.max);
        match value {
            SavedServers::Delegation { zone, has_ds, servers } => {
                let server = |(name, mut glue): (Name, Vec<IpAddr>)| {
                    glue.truncate(limits::ADDRESSES_PER_SERVER);
                    NameServer { name, glue }
                };
                let servers = servers.into_iter().take(limits::NAME_SERVERS_KEPT).map(server);
                self.delegations.restore(zone, servers.collect(), has_ds, record_ttl);
            }
            SavedServers::Addresses { server, rtype, mut addresses } => {
                addresses.truncate(limits::ADDRESSES_PER_SERVER / 2);
                if self.addresses.get(&(server.clone(), Rtype(rtype))).is_none() {
                    self.cache_addresses(&server, Rtype(rtype), &addresses.into(), record_ttl);
                }
            }
            SavedServers::Distance { address, microseconds } => {
                let rtt = Duration::from_micros(microseconds.into());
                self.infra_cache.restore_distance(address, rtt, ttl);
            }
        }
    }
}
