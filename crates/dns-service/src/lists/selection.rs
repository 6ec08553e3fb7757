//! The lists that a configuration selects: those that it has read, and those to download.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use odoh_formats::Network;
use odoh_policy::{List, ListOptions, Lists, NameList};
use odoh_transport::Url;

/// Whether a list blocks or allows its names.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Block,
    Allow,
}

impl Purpose {
    /// Returns the part of `lists` that has this purpose.
    pub(crate) fn of(self, lists: &mut Lists) -> &mut NameList {
        match self {
            Self::Block => &mut lists.block,
            Self::Allow => &mut lists.allow,
        }
    }

    /// Returns the configuration key of the lists that have this purpose.
    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::Block => "block",
            Self::Allow => "allow",
        }
    }
}

/// A list that is downloaded. `Display` writes its URL without the query string, which may hold a
/// token.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct RemoteList {
    pub(crate) url: Url,
    /// The URLs to try, in order, when `url` fails.
    pub(crate) mirrors: Vec<Url>,
    pub(crate) options: ListOptions,
}

impl fmt::Display for RemoteList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "https://{}{}", self.url.authority, self.url.path.path())
    }
}

/// The copies of remote lists that are in force.
pub(crate) type Downloaded = HashMap<RemoteList, Arc<List>>;

/// A remote list, and what it is used for.
#[derive(Clone)]
pub(crate) struct Subscription {
    pub(crate) list: RemoteList,
    pub(crate) purpose: Purpose,
}

/// The block lists and allow lists of one section of the configuration.
#[derive(Default)]
pub(crate) struct ListSelection {
    /// The lists from files, and the rules from the configuration itself.
    pub(crate) local: Lists,
    pub(crate) subscriptions: Vec<Subscription>,
}

/// Some devices, and the lists that apply to their queries.
pub(crate) struct DeviceGroup {
    pub(crate) name: String,
    pub(crate) devices: Vec<Network>,
    pub(crate) lists: ListSelection,
    /// Whether the lists of the other devices apply too.
    pub(crate) inherits: bool,
}

/// Returns the index of the group whose network around `device` is the smallest.
pub(crate) fn group_of(groups: &[DeviceGroup], device: IpAddr) -> Option<usize> {
    let matches = groups.iter().enumerate().flat_map(|(index, group)| {
        let networks = group.devices.iter().filter(move |network| network.contains(device));
        networks.map(move |network| (network.prefix_length(), index))
    });
    matches.max().map(|(_, index)| index)
}

/// Adds `local` to `lists`, and the subscriptions of which there is a copy.
pub(crate) fn add_to(
    lists: &mut Lists,
    local: &Lists,
    subscriptions: &[Subscription],
    downloaded: &Downloaded,
) {
    lists.block.extend_from(&local.block);
    lists.allow.extend_from(&local.allow);
    for Subscription { list, purpose } in subscriptions {
        if let Some(copy) = downloaded.get(list) {
            purpose.of(lists).push(copy.clone());
        }
    }
}
