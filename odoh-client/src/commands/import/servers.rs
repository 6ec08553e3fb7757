//! Converts the choice of ODoH servers and relays, from stamps and from signed lists.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use odoh_formats::{Stamp, StampKind};
use serde::Deserialize;

use super::new_file::NewFile;
use super::old_file::OldFile;
use crate::config::Privacy;
use crate::oblivious::paths::explain_no_path;
use crate::servers::builtin;
use crate::servers::endpoint::{Directory, Location, Party, Position, Relay, Target};
use crate::servers::signed_lists::named_stamps;
use crate::toml_text::{list, quoted};

/// The name that stands for every server, or for every relay.
const ANY: &str = "*";

/// The most relays, and targets, that are searched for an allowed pair. Public lists have fewer.
const MAX_PAIRED: usize = 100;
/// The settings that narrow the choice of servers without naming one.
const CHOICE_KEYS: [&str; 5] = [
    "disabled_server_names",
    "require_dnssec",
    "require_nolog",
    "require_nofilter",
    "anonymized_dns",
];

/// An entry of `anonymized_dns.routes`.
#[derive(Deserialize)]
struct Route {
    server_name: String,
    via: Vec<String>,
}

/// The servers of one kind that the old file selects.
struct Selection {
    kind: StampKind,
    /// The names that are asked for, or `None` for all.
    names: Option<BTreeSet<String>>,
    /// The names that have been found in some list or static entry.
    found: BTreeSet<String>,
    stamps: Vec<String>,
    has_list: bool,
    /// The selected entries in dnscrypt-proxy's copies of the lists, or `None` if a copy is missing.
    listed: Option<Vec<Location>>,
}

impl Selection {
    fn new(kind: StampKind, names: BTreeSet<String>) -> Self {
        let names = (!names.is_empty() && !names.contains(ANY)).then_some(names);
        Self {
            kind,
            names,
            found: BTreeSet::new(),
            stamps: Vec::new(),
            has_list: false,
            listed: Some(Vec::new()),
        }
    }

    fn wants(&self, name: &str) -> bool {
        self.names.as_ref().is_none_or(|names| names.contains(name))
    }

    fn is_empty(&self) -> bool {
        self.stamps.is_empty() && !self.has_list
    }

    /// Returns every selected server, if all are known.
    fn parties(&self) -> Option<impl Iterator<Item = Party>> {
        let named = self.stamps.iter().filter_map(|stamp| stamp.parse().ok());
        let locations = named.chain(self.listed.clone()?);
        Some(locations.map(|location| Party::new(location, None, &HashMap::new())))
    }

    /// Returns the names, without the prefix, that are selected from `source`. `ANY` stands for all.
    fn choose_from(&mut self, source: &Source) -> Vec<String> {
        let with_prefix = |name: &str| format!("{}{name}", source.prefix);
        let of_kind = |location: &Location| location.may_be(self.kind);
        let chosen: Vec<String> = match (&source.entries, &self.names) {
            (Some(entries), None) if entries.values().all(of_kind) => vec![ANY.into()],
            (Some(entries), _) => {
                let names =
                    entries.iter().filter(|(_, entry)| of_kind(entry)).map(|(name, _)| name);
                names.filter(|name| self.wants(&with_prefix(name))).cloned().collect()
            }
            (None, _) if source.likely_kind != Some(self.kind) => Vec::new(),
            (None, None) => vec![ANY.into()],
            // The names in the public ODoH lists tell them from those of other protocols.
            (None, Some(names)) => {
                let names = names.difference(&self.found);
                let names = names.filter_map(|name| name.strip_prefix(&source.prefix));
                names.filter(|name| name.contains("odoh")).map(String::from).collect()
            }
        };
        self.found.extend(chosen.iter().map(|name| with_prefix(name)));
        self.has_list |= !chosen.is_empty();
        match (&source.entries, &mut self.listed) {
            (Some(entries), Some(listed)) => {
                let is_chosen = |name| chosen == [ANY] || chosen.contains(name);
                let entries = entries.iter().filter(|(name, _)| is_chosen(name));
                listed.extend(entries.map(|(_, location)| location.clone()));
            }
            (None, listed) if !chosen.is_empty() => *listed = None,
            _ => {}
        }
        chosen
    }
}

/// An entry of `[sources]`: a signed list of servers.
struct Source {
    key: String,
    mirrors: Vec<String>,
    minisign_key: String,
    prefix: String,
    refresh_hours: Option<u16>,
    /// The ODoH entries in dnscrypt-proxy's copy of the list, if it has one.
    entries: Option<BTreeMap<String, Location>>,
    /// What the list seems to hold, by its name and its URLs.
    likely_kind: Option<StampKind>,
}

impl Source {
    fn take(old: &mut OldFile<'_>, name: &str) -> Option<Self> {
        let key = format!("sources.{name}");
        let at = |setting| ["sources", name, setting];
        let mut mirrors: Vec<String> = old.take(&at("urls")).unwrap_or_default();
        mirrors.extend(old.take(&at("url")));
        if mirrors.extract_if(.., |url| !url.starts_with("https://")).count() > 0 {
            old.note(&key, "its URLs that are not https are left out");
        }
        let copy = old.take_path(&at("cache_file"));
        let text = copy.as_ref().and_then(|path| old.read(path).ok());
        let entries = text.as_deref().map(|text| {
            let entry = |(name, stamp): (&str, &str)| Some((name.into(), stamp.parse().ok()?));
            named_stamps(text).filter_map(entry).collect::<BTreeMap<_, _>>()
        });
        if mirrors.is_empty() {
            mirrors.extend(copy.map(|path| path.display().to_string()));
        }
        let clues = format!("{name} {}", mirrors.join(" ")).to_lowercase();
        let kind = if clues.contains("relay") { StampKind::Relay } else { StampKind::Target };
        let source = Self {
            key,
            mirrors,
            minisign_key: old.take(&at("minisign_key")).unwrap_or_default(),
            prefix: old.take(&at("prefix")).unwrap_or_default(),
            refresh_hours: old.take(&at("refresh_delay")),
            entries,
            likely_kind: clues.contains("odoh").then_some(kind),
        };
        let is_odoh =
            source.entries.as_ref().map_or(source.likely_kind.is_some(), |all| !all.is_empty());
        if !is_odoh {
            old.note(&source.key, "left out, as it lists no ODoH server or relay");
        }
        is_odoh.then_some(source)
    }

    /// Returns the keys of the entry of `[[lists]]` that uses the entries named `only`.
    fn to_keys(
        &self,
        only: &[String],
        exclude: &[String],
        require: &[&str],
    ) -> Vec<(&'static str, String)> {
        let mut keys = vec![
            ("sources", list(&self.mirrors)),
            ("minisign_key", quoted(&self.minisign_key)),
            ("require", list(require)),
        ];
        if only != [ANY] {
            keys.push(("only", list(only)));
        }
        let exclude = exclude.iter().filter_map(|name| name.strip_prefix(&self.prefix));
        let may_have = |name: &&str| match &self.entries {
            Some(entries) => entries.contains_key(*name),
            None => self.likely_kind == Some(StampKind::Target),
        };
        let exclude: Vec<_> = exclude.filter(may_have).collect();
        if !exclude.is_empty() {
            keys.push(("exclude", list(exclude)));
        }
        keys.extend(self.refresh_hours.map(|hours| ("refresh_every", quoted(format!("{hours}h")))));
        keys
    }
}

/// Returns the kind of an ODoH stamp, or `None` for any other text.
fn kind_of(stamp: &str) -> Option<StampKind> {
    stamp.parse::<Stamp>().ok().map(|stamp| stamp.kind)
}

/// Returns the properties that a listed server must claim.
fn take_requirements(old: &mut OldFile<'_>) -> Vec<&'static str> {
    let keys = [
        ("require_dnssec", false, "dnssec"),
        ("require_nolog", true, "no_logs"),
        ("require_nofilter", true, "no_filter"),
    ];
    let required =
        keys.into_iter().filter(|(key, default, _)| old.take(&[key]).unwrap_or(*default));
    required.map(|(_, _, property)| property).collect()
}

/// Returns the relays that the routes to the ODoH servers name.
fn take_relays(old: &mut OldFile<'_>, targets: &Selection) -> Selection {
    const KEY: &str = "anonymized_dns.routes";
    let mut routes: Vec<Route> = old.take(&["anonymized_dns", "routes"]).unwrap_or_default();
    routes.retain(|route| route.server_name == ANY || targets.wants(&route.server_name));
    if routes.windows(2).any(|pair| pair[0].via != pair[1].via) {
        old.note(KEY, "the routes are merged: any relay may lead to any other operator's target");
    }
    let via: BTreeSet<_> = routes.into_iter().flat_map(|route| route.via).collect();
    let mut relays = Selection::new(StampKind::Relay, via.clone());
    relays.stamps.extend(via.into_iter().filter(|via| kind_of(via) == Some(StampKind::Relay)));
    relays.found.extend(relays.stamps.clone());
    relays
}

fn take_static_servers(
    old: &mut OldFile<'_>,
    selections: [&mut Selection; 2],
    disabled: &[String],
) {
    let [targets, relays] = selections;
    for name in old.names_in("static") {
        let stamp: String = old.take(&["static", &name, "stamp"]).unwrap_or_default();
        let selection = match kind_of(&stamp) {
            Some(StampKind::Relay) => &mut *relays,
            Some(_) => &mut *targets,
            None => {
                old.note(format!("static.{name}"), "left out, as it is no ODoH server or relay");
                continue;
            }
        };
        if selection.wants(&name) && !disabled.contains(&name) {
            selection.stamps.push(stamp);
            selection.found.insert(name);
        } else {
            old.note(format!("static.{name}"), "left out, as it is not selected");
        }
    }
}

/// Explains why the rule against one operator's relay and target leaves no path, if it does.
fn no_path(relays: &Selection, targets: &Selection) -> Option<String> {
    let relay = |party| Relay { party, position: Position::Any, token: None };
    let target = |party| Target { party, suite: Default::default() };
    let directory = Directory {
        relays: relays.parties()?.take(MAX_PAIRED).map(relay).collect(),
        targets: targets.parties()?.take(MAX_PAIRED).map(target).collect(),
    };
    explain_no_path(&directory, &Privacy::default())
}

pub(super) fn convert(old: &mut OldFile<'_>, new: &mut NewFile) {
    let choices: Vec<_> = CHOICE_KEYS.into_iter().filter(|key| old.has(key)).collect();
    let names = old.take(&["server_names"]).unwrap_or_default();
    let mut targets = Selection::new(StampKind::Target, names);
    let disabled: Vec<String> = old.take(&["disabled_server_names"]).unwrap_or_default();
    let uses_listed = old.take(&["odoh_servers"]).unwrap_or(false);
    // dnscrypt-proxy applies its requirements only if no server is named.
    let mut require = take_requirements(old);
    require.retain(|_| targets.names.is_none());
    let mut relays = take_relays(old, &targets);
    take_static_servers(old, [&mut targets, &mut relays], &disabled);

    let mut lists = Vec::new();
    for name in old.names_in("sources") {
        let Some(source) = Source::take(old, &name) else { continue };
        let listed = if uses_listed { targets.choose_from(&source) } else { Vec::new() };
        let require = if listed.is_empty() { &[][..] } else { &require };
        let only = [listed, relays.choose_from(&source)].concat();
        match only.is_empty() {
            true => old.note(&source.key, "left out, as none of its entries is selected"),
            false => lists.push(source.to_keys(&only, &disabled, require)),
        }
    }
    for (key, selection) in [("server_names", &targets), ("anonymized_dns.routes", &relays)] {
        for name in selection.names.iter().flat_map(|names| names.difference(&selection.found)) {
            old.note(key, format!("{name:?} is left out, as it is not known to be an ODoH server"));
        }
    }
    if targets.is_empty() {
        let text = "the file selects no ODoH server, so the built-in relays and targets are used";
        old.note("servers", text);
        let built_in = builtin::TARGETS.join(", ");
        for key in choices {
            old.note(
                key,
                format!("NOT APPLIED to the built-in servers, whose targets are {built_in}"),
            );
        }
        return;
    }
    if relays.is_empty() {
        old.note("relays", "the file selects no ODoH relay, so the built-in ones are used");
        relays.stamps.extend(builtin::RELAYS.map(String::from));
    }
    if let Some(reason) = no_path(&relays, &targets) {
        old.note("servers", format!("NO PATH is allowed: {reason}"));
    }
    for (array, selection) in [("relays", relays), ("targets", targets)] {
        selection.stamps.iter().for_each(|url| new.push(array, &[("url", quoted(url))]));
    }
    lists.iter().for_each(|keys| new.push("lists", keys));
}
