//! Gathers the relays and targets from the command line, the configuration file, the server lists
//! and the built-in defaults.

use std::collections::{HashMap, HashSet};
use std::mem::take;
use std::net::IpAddr;
use std::sync::Arc;

use odoh_daemon::{ConfigError, ConfigFile, StateDir, StateError};
use odoh_formats::{Host, StampKind};
use parking_lot::Mutex;

use crate::config::{Config, Overrides, RelaySection, TargetSection};
use crate::oblivious::token::Token;
use crate::servers::builtin;
use crate::servers::draw::Draw;
use crate::servers::endpoint::{Directory, Location, Party, Position, Relay, Target};
use crate::servers::signed_lists::ServerList;

/// The most targets taken from the server lists. Each costs a key fetch every hour or so.
const LISTED_TARGETS: usize = 8;

/// Everything that the directory of relays and targets is built from.
pub(crate) struct ServerSources {
    /// The servers from the command line, the configuration file or the built-in defaults.
    configured: Mutex<Directory>,
    pub(crate) lists: Vec<ServerList>,
    /// The kinds of server that the command line names. The server lists add none of these kinds.
    overridden: Vec<StampKind>,
    /// The addresses in `outbound.hosts`.
    pinned: HashMap<Host, Vec<IpAddr>>,
    draw: Mutex<Draw>,
}

impl ServerSources {
    pub(crate) fn without_lists(configured: Directory, pinned: HashMap<Host, Vec<IpAddr>>) -> Self {
        Self {
            configured: configured.into(),
            lists: Vec::new(),
            overridden: Vec::new(),
            pinned,
            draw: Draw::random().into(),
        }
    }

    /// Returns the servers that do not come from a server list.
    pub(crate) fn configured(&self) -> Directory {
        self.configured.lock().clone()
    }

    /// Replaces the servers that do not come from a server list. The paths must then be rebuilt.
    pub(crate) fn set_configured(&self, configured: Directory) {
        *self.configured.lock() = configured;
    }

    /// Makes the draw from the server lists the same as in earlier runs.
    pub(crate) fn restore_draw(&self, state: &StateDir) -> Result<(), StateError> {
        if !self.lists.is_empty() {
            let mut draw = self.draw.lock();
            *draw = draw.or_saved(state)?;
        }
        Ok(())
    }

    /// Returns whether some target is a well-known public one, or may come from a server list.
    pub(crate) fn has_public_targets(&self) -> bool {
        let takes_listed = !self.lists.is_empty() && !self.overridden.contains(&StampKind::Target);
        takes_listed
            || self.configured().targets.iter().any(|target| target.party.is_known_public())
    }

    /// Returns the configured servers, followed by those in the current copies of the server lists.
    pub(crate) fn directory(&self) -> Directory {
        let mut directory = self.configured();
        let relays = directory.relays.iter().map(|relay| &relay.party);
        let known = relays.chain(directory.targets.iter().map(|target| &target.party));
        let mut known: HashSet<_> = known.map(|party| party.location.url.clone()).collect();
        let (relays, targets) = self
            .lists
            .iter()
            .flat_map(ServerList::entries)
            .filter(|location| !self.overridden.iter().any(|kind| location.may_be(*kind)))
            .filter(|location| known.insert(location.url.clone()))
            .map(|location| Party::new(location, None, &self.pinned))
            .partition(|party| party.location.may_be(StampKind::Relay));
        let draw = *self.draw.lock();
        for party in draw.arrange(relays) {
            directory.relays.push(Relay { party, position: Position::Any, token: None });
        }
        for party in draw.arrange(targets).into_iter().take(LISTED_TARGETS) {
            directory.targets.push(Target { party, suite: Default::default() });
        }
        directory
    }
}

/// Checks the configured relays, targets and server lists, and moves them out of `config`.
pub(crate) fn load(
    file: &ConfigFile,
    config: &mut Config,
    overrides: Overrides,
) -> Result<ServerSources, ConfigError> {
    let pinned = config.outbound.common().hosts;
    let given = [(StampKind::Relay, &overrides.relay), (StampKind::Target, &overrides.target)];
    let overridden =
        given.into_iter().filter(|(_, urls)| !urls.is_empty()).map(|(kind, _)| kind).collect();
    // Server lists replace the built-in servers.
    let has_lists = !config.lists.is_empty();
    let defaults = |urls| if has_lists { &[][..] } else { urls };
    let party = |key: String, location: Location, label: Option<String>, kind| {
        location.check_kind(kind).map_err(|error| file.invalid(&key, error))?;
        Ok::<_, ConfigError>(Party::new(location, label.as_deref(), &pinned))
    };

    let mut configured = Directory::default();
    let relays =
        first_given(overrides.relay, take(&mut config.relays), defaults(&builtin::RELAYS[..]));
    for (index, section) in relays.into_iter().enumerate() {
        let RelaySection { url, operator, position, token_file, token_api } = section;
        let key = |part| format!("relays[{index}].{part}");
        let token = match (token_file, token_api) {
            (Some(_), Some(_)) => {
                let problem = "expected this or token_file, not both";
                return Err(file.invalid(&key("token_api"), problem));
            }
            (Some(path), None) => Some(Token::from_file(file, &key("token_file"), &path)?),
            (None, Some(api)) => Some(Token::from_api(file, &key("token_api.password_file"), api)?),
            (None, None) => None,
        };
        let party = party(key("url"), url, operator, StampKind::Relay)?;
        configured.relays.push(Relay { party, position, token: token.map(Arc::new) });
    }

    let targets =
        first_given(overrides.target, take(&mut config.targets), defaults(&builtin::TARGETS[..]));
    for (index, TargetSection { url, operator, suite }) in targets.into_iter().enumerate() {
        let party = party(format!("targets[{index}].url"), url, operator, StampKind::Target)?;
        configured.targets.push(Target { party, suite });
    }

    let mut lists = Vec::new();
    for (index, section) in config.lists.drain(..).enumerate() {
        lists.push(ServerList::load(file, &format!("lists[{index}]"), section)?);
    }
    Ok(ServerSources {
        configured: configured.into(),
        lists,
        overridden,
        pinned,
        draw: Draw::random().into(),
    })
}

/// Returns the command line's servers if it names any, else the file's, else the defaults.
fn first_given<T: From<Location>>(
    command_line: Vec<Location>,
    file: Vec<T>,
    defaults: &[&str],
) -> Vec<T> {
    if !command_line.is_empty() {
        command_line.into_iter().map(T::from).collect()
    } else if !file.is_empty() {
        file
    } else {
        defaults.iter().filter_map(|url| url.parse::<Location>().ok()).map(T::from).collect()
    }
}
