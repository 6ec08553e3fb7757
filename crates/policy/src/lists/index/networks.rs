//! A set of networks that finds those around an address by binary search.

use std::net::IpAddr;

use ipnet::IpNet;

struct Entry {
    network: IpNet,
    line: u32,
    /// The position of the smallest other network that contains this one.
    parent: Option<u32>,
}

/// Networks sorted by their first address, and larger before smaller. Two networks either nest or
/// are disjoint, so each one around an address is the last to start before it, or a parent of that.
pub(in crate::lists) struct NetworkSet {
    entries: Box<[Entry]>,
}

impl NetworkSet {
    /// Builds the set from networks and their lines. Of several equal ones, the first is kept.
    pub(super) fn new(mut networks: Vec<(IpNet, usize)>) -> Self {
        networks.sort_unstable();
        networks.dedup_by_key(|(network, _)| *network);
        let mut entries = Vec::with_capacity(networks.len());
        for (network, line) in networks {
            let parent = with_parents(&entries, entries.len().checked_sub(1))
                .find(|(_, entry)| entry.network.contains(&network))
                .map(|(position, _)| position as u32);
            entries.push(Entry { network, line: line as u32, parent });
        }
        Self { entries: entries.into() }
    }

    pub(in crate::lists) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Returns the networks that contain `address`, with their lines, from the smallest.
    pub(in crate::lists) fn around(&self, address: IpAddr) -> impl Iterator<Item = (IpNet, usize)> {
        let started = self.entries.partition_point(|entry| entry.network.addr() <= address);
        with_parents(&self.entries, started.checked_sub(1))
            .filter(move |(_, entry)| entry.network.contains(&address))
            .map(|(_, entry)| (entry.network, entry.line as usize))
    }
}

/// Returns the entry at `position` and then each of its parents, with their positions.
fn with_parents(
    entries: &[Entry],
    position: Option<usize>,
) -> impl Iterator<Item = (usize, &Entry)> {
    std::iter::successors(position, |&position| Some(entries[position].parent? as usize))
        .map(|position| (position, &entries[position]))
}
