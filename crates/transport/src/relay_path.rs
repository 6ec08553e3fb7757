//! The rest of a query's path, as a relay reads it from the request's query string.

use std::borrow::Cow;
use std::collections::BTreeMap;

use crate::url::{Authority, Url};

/// The longest URL path of a hop, in bytes. It is far longer than any that is deployed.
const MAX_URL_PATH_LENGTH: usize = 255;

/// The position that stands for the target while parsing. Further relays are numbered from 1.
const TARGET_POSITION: usize = 0;

/// A request's query string does not describe a valid [`RelayPath`]. This is the client's fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a plain host and path for the target, and for each further relay in order")]
pub struct InvalidRelayPath;

/// The hops that a request asks to take after this relay: any further relays, then a target.
#[derive(Debug, PartialEq, Eq)]
pub struct RelayPath {
    /// The further relays in order, from `relayhost[N]` and `relaypath[N]`.
    pub relays: Vec<Url>,
    /// The target, from `targethost` and `targetpath` (RFC 9230 §4.1).
    pub target: Url,
}

impl RelayPath {
    /// Parses a query string as [`Url::relaying`] writes it, allowing up to `max_relays` further
    /// relays. Unknown parameters are dropped.
    pub fn parse(query: &str, max_relays: usize) -> Result<Self, InvalidRelayPath> {
        let mut hops = BTreeMap::<usize, HopParameters<'_>>::new();
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            let Some((position, part)) = parse_parameter_name(&name)? else { continue };
            if position > max_relays {
                return Err(InvalidRelayPath);
            }
            let hop = hops.entry(position).or_default();
            let field = match part {
                UrlPart::Host => &mut hop.host,
                UrlPart::Path => &mut hop.path,
            };
            // A repeated parameter is ambiguous.
            if field.is_some() {
                return Err(InvalidRelayPath);
            }
            *field = Some(value);
        }
        let mut urls = hops.into_iter().enumerate().map(|(expected, (position, hop))| {
            // The positions must count up from the target's without a gap.
            match (hop.host, hop.path) {
                (Some(host), Some(path)) if position == expected => plain_url(&host, &path),
                _ => Err(InvalidRelayPath),
            }
        });
        let Some(target) = urls.next() else { return Err(InvalidRelayPath) };
        Ok(Self { target: target?, relays: urls.collect::<Result<_, _>>()? })
    }

    /// Returns the host and port of each further relay in order, then those of the target.
    pub fn hops(&self) -> impl Iterator<Item = &Authority> {
        self.relays.iter().chain([&self.target]).map(|url| &url.authority)
    }

    /// Returns whether any hop appears twice or equals `own`, the host and port under which the
    /// request addressed this relay.
    pub fn has_loop(&self, own: Option<&Authority>) -> bool {
        self.hops().enumerate().any(|(index, hop)| {
            let mut earlier_hops = self.hops().take(index).chain(own);
            earlier_hops.any(|earlier| earlier == hop)
        })
    }

    /// Returns the URL that this relay posts to. A further relay is told the remaining hops in its
    /// query string. The target gets no query string.
    pub fn next_hop(&self) -> Url {
        match self.relays.split_first() {
            Some((next, further)) => next.relaying(further, &self.target),
            None => self.target.clone(),
        }
    }
}

/// The parameters that have been read for one hop.
#[derive(Default)]
struct HopParameters<'a> {
    host: Option<Cow<'a, str>>,
    path: Option<Cow<'a, str>>,
}

/// The part of a hop's URL that a parameter gives.
enum UrlPart {
    Host,
    Path,
}

/// Returns the position of the hop that a parameter describes and the part that it gives, or `None`
/// for an unknown parameter.
fn parse_parameter_name(name: &str) -> Result<Option<(usize, UrlPart)>, InvalidRelayPath> {
    let (stem, index) = match name.split_once('[') {
        Some((stem, rest)) => (stem, Some(rest)),
        None => (name, None),
    };
    let relay_position = || {
        let number = index.and_then(|index| index.strip_suffix(']')?.parse().ok());
        number.filter(|number| *number != TARGET_POSITION).ok_or(InvalidRelayPath)
    };
    Ok(match (stem, index) {
        ("targethost", None) => Some((TARGET_POSITION, UrlPart::Host)),
        ("targetpath", None) => Some((TARGET_POSITION, UrlPart::Path)),
        ("relayhost", _) => Some((relay_position()?, UrlPart::Host)),
        ("relaypath", _) => Some((relay_position()?, UrlPart::Path)),
        _ => None,
    })
}

/// Builds a hop's URL, if its URL path is short and has no query, percent escape or dot segment.
/// That leaves a client little room to send data of its choosing to the next hop.
fn plain_url(host: &str, path: &str) -> Result<Url, InvalidRelayPath> {
    let is_plain = (1..=MAX_URL_PATH_LENGTH).contains(&path.len())
        && host.is_ascii()
        && path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte))
        && !path.contains("//")
        && path.split('/').all(|segment| segment != "." && segment != "..");
    if !is_plain {
        return Err(InvalidRelayPath);
    }
    let authority = host.parse().map_err(|_| InvalidRelayPath)?;
    Url::new(authority, path).map_err(|_| InvalidRelayPath)
}
