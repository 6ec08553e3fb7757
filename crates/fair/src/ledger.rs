//! Records who holds which units, and chooses who gives way. It does no I/O, and is handed the
//! time.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::eviction::Eviction;
use crate::holder::{Holder, Site};

/// Identifies a unit. A holder's units are next to each other, oldest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct UnitId {
    pub(crate) holder: Holder,
    serial: u64,
}

struct Unit {
    granted: Instant,
    eviction: Eviction,
}

/// What one holder or one site has and wants.
#[derive(Clone, Copy)]
struct Usage {
    held: usize,
    /// The units that are held, and those that are asked for.
    demand: usize,
    /// The serial number at which the demand began, which breaks ties.
    since: u64,
}

#[derive(Default)]
pub(crate) struct Ledger {
    units: BTreeMap<UnitId, Unit>,
    sites: BTreeMap<Site, Usage>,
    holders: BTreeMap<Holder, Usage>,
    next_serial: u64,
}

impl Ledger {
    pub(crate) fn len(&self) -> usize {
        self.units.len()
    }

    /// Records that `holder` wants one more unit. [`grant`](Self::grant) or
    /// [`withdraw`](Self::withdraw) must follow.
    pub(crate) fn ask(&mut self, holder: Holder) {
        self.change(holder, |usage| usage.demand += 1);
    }

    /// Records that `holder` no longer wants a unit that it has asked for.
    pub(crate) fn withdraw(&mut self, holder: Holder) {
        self.change(holder, |usage| usage.demand -= 1);
    }

    /// Gives `holder` a unit that it has asked for.
    pub(crate) fn grant(&mut self, holder: Holder, eviction: Eviction, now: Instant) -> UnitId {
        let id = UnitId { holder, serial: self.next_serial };
        self.change(holder, |usage| usage.held += 1);
        self.units.insert(id, Unit { granted: now, eviction });
        id
    }

    /// Takes a unit back, and returns its signal. Returns `None` if it has been taken back before.
    pub(crate) fn release(&mut self, id: UnitId) -> Option<Eviction> {
        let unit = self.units.remove(&id)?;
        self.change(id.holder, |usage| {
            usage.held -= 1;
            usage.demand -= 1;
        });
        Some(unit.eviction)
    }

    /// Returns whether the site of `holder` would have a smaller share than that of `other`, if it
    /// took one unit over from it.
    pub(crate) fn is_lighter(&self, holder: Holder, other: Holder) -> bool {
        let demand = |site| self.sites.get(&site).map_or(0, |usage: &Usage| usage.demand);
        let site = holder.site();
        let other = other.site();
        site.share(demand(site) + 1) < other.share(demand(other))
    }

    /// Returns the unit that must give way to `newcomer`, which has asked for one.
    ///
    /// The largest holder in the largest site gives up its oldest unit. Unless that holder has a
    /// greater demand than the newcomer, the unit must have reached `min_age`.
    pub(crate) fn victim(
        &self,
        newcomer: Holder,
        min_age: Duration,
        now: Instant,
    ) -> Option<UnitId> {
        let own_site = newcomer.site();
        let own = *self.sites.get(&own_site)?;
        let give_way = |site: Site, site_share: usize| {
            let members = self.holders.range(site.holders());
            let (holder, demand) = largest(members, newcomer, |_, units| units)?;
            let wants_more = match site == own_site {
                true => demand > self.holders.get(&newcomer)?.demand,
                false => site_share > own_site.share(own.demand),
            };
            let (&id, oldest) = self.units.range(UnitId { holder, serial: 0 }..).next()?;
            let is_old = now.saturating_duration_since(oldest.granted) >= min_age;
            (wants_more || is_old).then_some(id)
        };
        // A newcomer that waits for a burst of units wants much, but may hold next to nothing.
        let hold_more = self
            .sites
            .iter()
            .filter(|(site, usage)| site.share(usage.held) > own_site.share(own.held));
        let of_another = largest(hold_more, own_site, Site::share);
        of_another.and_then(|(site, share)| give_way(site, share)).or_else(|| {
            let (site, share) = largest(self.sites.iter(), own_site, Site::share)?;
            give_way(site, share)
        })
    }

    /// Changes the usage of a holder and of its site, and forgets those that want nothing.
    fn change(&mut self, holder: Holder, change: impl Fn(&mut Usage)) {
        self.next_serial += 1;
        let unused = Usage { held: 0, demand: 0, since: self.next_serial };
        change_entry(&mut self.sites, holder.site(), unused, &change);
        change_entry(&mut self.holders, holder, unused, &change);
    }
}

fn change_entry<K: Copy + Ord>(
    table: &mut BTreeMap<K, Usage>,
    key: K,
    unused: Usage,
    change: impl Fn(&mut Usage),
) {
    let usage = table.entry(key).or_insert(unused);
    change(usage);
    if usage.demand == 0 {
        table.remove(&key);
    }
}

/// Returns the entry with the largest share among those that hold a unit, and that share. A tie
/// goes to `own`, and then to the oldest.
fn largest<'a, K: Copy + Eq + 'a>(
    entries: impl Iterator<Item = (&'a K, &'a Usage)>,
    own: K,
    share: impl Fn(K, usize) -> usize,
) -> Option<(K, usize)> {
    let (&key, usage) =
        entries.filter(|(_, usage)| usage.held > 0).max_by_key(|(key, usage)| {
            (share(**key, usage.demand), **key == own, Reverse(usage.since))
        })?;
    Some((key, share(key, usage.demand)))
}
