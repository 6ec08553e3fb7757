//! A path, and the set of all paths that are allowed.

use std::fmt;
use std::sync::Arc;

use odoh_transport::Url;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::health::{Availability, Health};
use super::hop::Hop;
use super::pairing;
use super::target_key::TargetKey;
use crate::config::Privacy;
use crate::oblivious::key::Key;
use crate::servers::endpoint::{Directory, Target};

/// A target, with its key.
pub(crate) struct Destination {
    pub(crate) target: Target,
    pub(crate) key: TargetKey,
}

/// One or more relays, then a target.
pub(crate) struct Path {
    pub(crate) first: Arc<Hop>,
    pub(crate) further: Vec<Arc<Hop>>,
    pub(crate) destination: Arc<Destination>,
    /// Where queries are posted.
    pub(crate) url: Url,
    pub(crate) health: Health,
    /// The target's own key, while this path's relay does not confirm it.
    pub(crate) disputed_key: Mutex<Option<Arc<Key>>>,
    /// When the relays and the target were last seen to have no address in common.
    pub(crate) addresses_checked: Mutex<Option<Instant>>,
}

impl Path {
    fn new(first: Arc<Hop>, further: Vec<Arc<Hop>>, destination: Arc<Destination>) -> Self {
        let onward: Vec<_> =
            further.iter().map(|hop| hop.relay.party.location.url.clone()).collect();
        let url =
            first.relay.party.location.relaying(&onward, &destination.target.party.location.url);
        Self {
            first,
            further,
            destination,
            url,
            health: Health::default(),
            disputed_key: Mutex::default(),
            addresses_checked: Mutex::default(),
        }
    }

    pub(crate) fn hops(&self) -> impl Iterator<Item = &Arc<Hop>> {
        std::iter::once(&self.first).chain(&self.further)
    }

    pub(crate) fn availability(&self) -> Availability {
        self.health.availability().max(self.first.health.availability())
    }

    pub(crate) fn is_disputed(&self) -> bool {
        self.disputed_key.lock().is_some()
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.hops().try_for_each(|hop| write!(f, "{} -> ", hop.relay.party))?;
        self.destination.target.party.fmt(f)
    }
}

/// Every path that the configuration and the server lists allow.
#[derive(Default)]
pub(crate) struct Paths {
    pub(crate) hops: Vec<Arc<Hop>>,
    pub(crate) destinations: Vec<Arc<Destination>>,
    pub(crate) all: Vec<Arc<Path>>,
}

impl Paths {
    /// Builds the paths for a new directory. Relays, targets and paths that are also in `self` keep
    /// their health and their keys.
    pub(crate) fn rebuilt(&self, directory: Directory, privacy: Privacy) -> Self {
        fn kept_or<T>(old: &[Arc<T>], is_same: impl Fn(&T, &T) -> bool, new: T) -> Arc<T> {
            old.iter().find(|old| is_same(old, &new)).cloned().unwrap_or_else(|| Arc::new(new))
        }
        let chains = pairing::chains(&directory, privacy);
        let hop = |relay| {
            let is_same = |a: &Hop, b: &Hop| a.relay.party.location == b.relay.party.location;
            kept_or(&self.hops, is_same, Hop { relay, health: Health::default() })
        };
        let destination = |target| {
            let identity = |d: &Destination| (d.target.party.location.clone(), d.target.suite);
            let new = Destination { target, key: TargetKey::new(privacy) };
            kept_or(&self.destinations, |a, b| identity(a) == identity(b), new)
        };
        let hops: Vec<_> = directory.relays.into_iter().map(hop).collect();
        let destinations: Vec<_> = directory.targets.into_iter().map(destination).collect();
        let path = |(relays, target): (Vec<usize>, usize)| {
            let mut chain = relays.into_iter().map(|index| hops[index].clone());
            let new = Path::new(chain.next()?, chain.collect(), destinations[target].clone());
            let is_same = |a: &Path, b: &Path| {
                a.url == b.url
                    && Arc::ptr_eq(&a.first, &b.first)
                    && Arc::ptr_eq(&a.destination, &b.destination)
            };
            Some(kept_or(&self.all, is_same, new))
        };
        let all = chains.into_iter().filter_map(path).collect();
        Self { hops, destinations, all }
    }
}
