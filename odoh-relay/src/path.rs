//! The way that a request asks to go: perhaps through further relays, then to a target.

use std::collections::{BTreeMap, HashSet};

use odoh_transport::{Authority, Url};

use crate::fault::Fault;

/// Far longer than any deployed path.
const MAX_PATH_LENGTH: usize = 255;

pub(crate) struct Path {
    pub(crate) relays: Vec<Url>,
    pub(crate) target: Url,
}

impl Path {
    /// Reads a query string. Unknown parameters are dropped.
    pub(crate) fn parse(query: &str, max_relays: usize) -> Result<Self, Fault> {
        // Position 0 is the target.
        let mut hops = BTreeMap::<usize, [Option<String>; 2]>::new();
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            let Some((position, part)) = parameter(&name)? else { continue };
            if position > max_relays
                || hops.entry(position).or_default()[part].replace(value.into()).is_some()
            {
                return Err(Fault::Malformed);
            }
        }
        let mut urls =
            hops.into_iter().enumerate().map(|(expected, (position, parts))| match parts {
                [Some(host), Some(path)] if position == expected => {
                    plain_url(&host, &path).ok_or(Fault::Malformed)
                }
                _ => Err(Fault::Malformed),
            });
        let target = urls.next().ok_or(Fault::Malformed)??;
        Ok(Self { relays: urls.collect::<Result<_, _>>()?, target })
    }

    pub(crate) fn hops(&self) -> impl Iterator<Item = &Authority> {
        self.relays.iter().chain([&self.target]).map(|url| &url.authority)
    }

    /// `own` is this relay, by the name that the request gave it.
    pub(crate) fn has_loop(&self, own: Option<&Authority>) -> bool {
        let mut seen: HashSet<_> = own.into_iter().collect();
        !self.hops().all(|hop| seen.insert(hop))
    }

    /// Where this relay posts to. The target gets no query string.
    pub(crate) fn next_hop(&self) -> Url {
        match self.relays.split_first() {
            Some((next, further)) => next.relaying(further, &self.target),
            None => self.target.clone(),
        }
    }
}

/// The position of the hop that a parameter is about, and 0 for its host or 1 for its path.
fn parameter(name: &str) -> Result<Option<(usize, usize)>, Fault> {
    let (stem, index) =
        name.split_once('[').map_or((name, None), |(stem, rest)| (stem, Some(rest)));
    let position = || {
        let number = index.and_then(|index| index.strip_suffix(']')?.parse().ok());
        number.filter(|number| *number > 0).ok_or(Fault::Malformed)
    };
    Ok(match (stem, index) {
        ("targethost", None) => Some((0, 0)),
        ("targetpath", None) => Some((0, 1)),
        ("relayhost", _) => Some((position()?, 0)),
        ("relaypath", _) => Some((position()?, 1)),
        _ => None,
    })
}

/// With no query, escape or dot segment, a path can carry little of a client's choosing.
fn plain_url(host: &str, path: &str) -> Option<Url> {
    let is_plain = (1..=MAX_PATH_LENGTH).contains(&path.len())
        && host.is_ascii()
        && path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte))
        && !path.contains("//")
        && path.split('/').all(|segment| segment != "." && segment != "..");
    Url::new(host.parse().ok().filter(|_| is_plain)?, path).ok()
}
