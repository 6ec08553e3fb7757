//! Where the relays and targets come from: the command line, the file, signed lists or the defaults.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::{Host, StampKind};

use crate::config::Overrides;
use crate::config::{Config, RelaySection, TargetSection};
use crate::oblivious::token::Token;
use crate::servers::builtin;
use crate::servers::endpoint::{Directory, Location, Party, Position, Relay, Target};
use crate::servers::signed_lists::ServerList;

/// Targets taken from the lists, at random. Each costs a key fetch every hour or so.
const LISTED_TARGETS: usize = 8;

pub(crate) struct ServerSources {
    pub(crate) configured: Directory,
    pub(crate) lists: Vec<ServerList>,
    /// The kinds that the command line has given, which the lists do not add to.
    pub(crate) overridden: Vec<StampKind>,
    pub(crate) pinned: HashMap<Host, Vec<IpAddr>>,
    /// The order in which listed targets are taken. It lasts, so a refresh keeps the same ones.
    pub(crate) shuffle: RandomState,
}

impl ServerSources {
    pub(crate) fn directory(&self) -> Directory {
        let mut directory = self.configured.clone();
        let mut listed: Vec<_> = self.lists.iter().flat_map(ServerList::entries).collect();
        listed.retain(|location| !self.overridden.iter().any(|kind| location.may_be(*kind)));
        listed.sort_by_key(|location| self.shuffle.hash_one(&location.url));
        for location in listed {
            let relays = directory.relays.iter().map(|relay| &relay.party);
            let mut known = relays.chain(directory.targets.iter().map(|target| &target.party));
            if known.any(|party| party.location.url == location.url) {
                continue;
            }
            let party = Party::new(location, None, &self.pinned);
            if party.location.may_be(StampKind::Relay) {
                directory.relays.push(Relay { party, position: Position::Any, token: None });
            } else if directory.targets.len() < self.configured.targets.len() + LISTED_TARGETS {
                directory.targets.push(Target { party, suite: Default::default() });
            }
        }
        directory
    }
}

/// The command line's, else the file's, else the public ones if no list is there to give any.
fn chosen<T: From<Location>>(given: Vec<Location>, configured: Vec<T>, public: &[&str]) -> Vec<T> {
    match (given.is_empty(), configured.is_empty()) {
        (false, _) => given.into_iter().map(T::from).collect(),
        (true, false) => configured,
        (true, true) => {
            public.iter().filter_map(|url| url.parse::<Location>().ok()).map(T::from).collect()
        }
    }
}

pub(crate) fn load(
    file: &ConfigFile,
    config: &mut Config,
    overrides: Overrides,
) -> Result<ServerSources, ConfigError> {
    let pinned = config.outbound.common().hosts;
    let given = [(StampKind::Relay, &overrides.relay), (StampKind::Target, &overrides.target)];
    let overridden =
        given.into_iter().filter(|(_, urls)| !urls.is_empty()).map(|(kind, _)| kind).collect();
    let has_lists = !config.lists.is_empty();
    let public = |urls| if has_lists { &[][..] } else { urls };
    let party = |key: String, location: Location, label: Option<String>, kind| match location
        .may_be(kind)
    {
        true => Ok(Party::new(location, label.as_deref(), &pinned)),
        false => {
            Err(file
                .invalid(&key, "a relay's stamp or template stands for a target, or the reverse"))
        }
    };
    let mut configured = Directory::default();
    let relays =
        chosen(overrides.relay, std::mem::take(&mut config.relays), public(&builtin::RELAYS[..]));
    for (index, RelaySection { url, operator, position, token_file, token_api }) in
        relays.into_iter().enumerate()
    {
        let key = |part| format!("relays[{index}].{part}");
        let token = match (token_file, token_api) {
            (Some(_), Some(_)) => {
                return Err(
                    file.invalid(&key("token_api"), "expected this or token_file, not both")
                );
            }
            (Some(path), None) => Some(Token::from_file(file, &key("token_file"), &path)?),
            (None, Some(api)) => Some(Token::from_api(file, &key("token_api.password_file"), api)?),
            (None, None) => None,
        };
        let party = party(key("url"), url, operator, StampKind::Relay)?;
        configured.relays.push(Relay { party, position, token: token.map(Arc::new) });
    }
    let targets = chosen(
        overrides.target,
        std::mem::take(&mut config.targets),
        public(&builtin::TARGETS[..]),
    );
    for (index, TargetSection { url, operator, suite }) in targets.into_iter().enumerate() {
        let party = party(format!("targets[{index}].url"), url, operator, StampKind::Target)?;
        configured.targets.push(Target { party, suite });
    }
    let lists = config
        .lists
        .drain(..)
        .enumerate()
        .map(|(index, list)| ServerList::load(file, &format!("lists[{index}]"), list));
    Ok(ServerSources {
        configured,
        overridden,
        lists: lists.collect::<Result<_, _>>()?,
        pinned,
        shuffle: Default::default(),
    })
}
