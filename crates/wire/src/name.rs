//! Domain names.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt::{self, Write};
use std::hash::{Hash, Hasher};
use std::iter::successors;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The longest name in wire form, in bytes (RFC 1035 §2.3.4).
pub(crate) const MAX_NAME_LENGTH: usize = 255;
/// The longest label, in bytes (RFC 1035 §2.3.4).
const MAX_LABEL_LENGTH: usize = 63;

/// An absolute domain name in lower case. Clones and ancestors share one allocation.
///
/// Names sort in DNSSEC's canonical order (RFC 4034 §6.1).
#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Name {
    /// The wire form of this name, or of the descendant that it was derived from.
    bytes: Arc<[u8]>,
    /// The offset in `bytes` at which this name starts.
    start: u8,
}

/// The error for text that is not a valid domain name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a domain name")]
pub struct InvalidName;

impl Name {
    /// Returns the root name, `.`.
    pub fn root() -> Self {
        Self::from_checked(&[0])
    }

    /// Returns the name under `in-addr.arpa` or `ip6.arpa` for a reverse look-up of `address`.
    pub fn reverse(address: IpAddr) -> Self {
        let labels: Vec<String> = match address {
            IpAddr::V4(v4) => v4.octets().map(|octet| octet.to_string()).into(),
            IpAddr::V6(v6) => format!("{:032x}", v6.to_bits()).chars().map(String::from).collect(),
        };
        let zone: &[u8] = match address {
            IpAddr::V4(_) => b"\x07in-addr\x04arpa\0",
            IpAddr::V6(_) => b"\x03ip6\x04arpa\0",
        };
        let mut wire = Vec::new();
        for label in labels.iter().rev() {
            wire.push(label.len() as u8);
            wire.extend(label.bytes());
        }
        wire.extend(zone);
        Self::from_checked(&wire)
    }

    /// Creates a name from an uncompressed wire form that the caller has validated.
    pub(crate) fn from_checked(wire: &[u8]) -> Self {
        Self { bytes: wire.iter().map(u8::to_ascii_lowercase).collect(), start: 0 }
    }

    /// Parses the uncompressed name at the start of `bytes`, and returns it with the remaining
    /// bytes.
    pub fn split_from(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (wire, rest) = bytes.split_at(wire_length(bytes)?);
        Some((Self::from_checked(wire), rest))
    }

    /// Returns the uncompressed wire form.
    pub fn wire(&self) -> &[u8] {
        &self.bytes[self.start.into()..]
    }

    /// Returns whether this is the root name.
    pub fn is_root(&self) -> bool {
        self.wire() == [0]
    }

    /// Returns the labels from left to right, without the empty root label.
    pub fn labels(&self) -> impl Iterator<Item = &[u8]> {
        suffixes(self.wire()).map(|wire| &wire[1..=wire[0].into()])
    }

    /// Returns the number of labels, which is zero for the root.
    pub fn label_count(&self) -> usize {
        suffixes(self.wire()).count()
    }

    /// Returns whether the leftmost label is `*`.
    pub fn is_wildcard(&self) -> bool {
        self.wire().starts_with(b"\x01*")
    }

    /// Returns the name without its leftmost label, or `None` for the root.
    pub fn parent(&self) -> Option<Self> {
        let label = self.labels().next()?;
        Some(Self { bytes: self.bytes.clone(), start: self.start + 1 + label.len() as u8 })
    }

    /// Returns this name, its parent, and so on up to and including the root.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        successors(Some(self.clone()), Self::parent)
    }

    /// Returns the wire forms of this name and each ancestor, including the root. This is cheaper
    /// than [`Name::ancestors`], because it changes no reference count.
    pub fn suffixes(&self) -> impl Iterator<Item = &[u8]> {
        suffixes(self.wire()).chain([&[0][..]])
    }

    /// Returns the name made of the rightmost `labels` labels, or the whole name if it has fewer.
    pub fn suffix(&self, labels: usize) -> Self {
        let dropped = self.label_count().saturating_sub(labels);
        self.ancestors().nth(dropped).unwrap_or_else(Self::root)
    }

    /// Returns whether this name is `zone` or a descendant of it.
    pub fn is_within(&self, zone: &Self) -> bool {
        zone.is_root() || suffixes(self.wire()).any(|suffix| suffix == zone.wire())
    }

    /// Returns whether this name is a descendant of `zone`, and not `zone` itself.
    pub fn is_below(&self, zone: &Self) -> bool {
        self != zone && self.is_within(zone)
    }

    /// Returns the longest name that both this name and `other` are within.
    pub fn common_ancestor(&self, other: &Self) -> Self {
        self.ancestors().find(|ancestor| other.is_within(ancestor)).unwrap_or_else(Self::root)
    }

    /// Returns this name with `label` prepended, or `None` if the label is empty or too long, or
    /// the result is too long.
    pub fn child(&self, label: &[u8]) -> Option<Self> {
        if label.is_empty() {
            return None;
        }
        let length = u8::try_from(label.len()).ok()?;
        Self::from_wire(&[&[length], label, self.wire()].concat())
    }

    /// Returns this name with `*` prepended, or `None` if the result is too long.
    pub fn wildcard(&self) -> Option<Self> {
        self.child(b"*")
    }

    /// Replaces the suffix `old` with `new`, as a DNAME record does. Returns `None` if the name is
    /// not within `old`, or the result is too long.
    pub fn replace_suffix(&self, old: &Self, new: &Self) -> Option<Self> {
        // Comparing bytes alone could match a suffix that starts in the middle of a label.
        if !self.is_within(old) {
            return None;
        }
        let prefix = self.wire().strip_suffix(old.wire())?;
        Self::from_wire(&[prefix, new.wire()].concat())
    }

    /// Returns the presentation form without its final dot, as people write a name. That of the
    /// root is empty.
    pub fn without_final_dot(&self) -> String {
        self.to_string().trim_end_matches('.').into()
    }

    /// Returns `None` unless `wire` is exactly one valid uncompressed name.
    fn from_wire(wire: &[u8]) -> Option<Self> {
        if wire_length(wire)? != wire.len() {
            return None;
        }
        Some(Self::from_checked(wire))
    }
}

/// Returns the length of the uncompressed name at the start of `bytes`, or `None` if it is invalid.
pub(crate) fn wire_length(bytes: &[u8]) -> Option<usize> {
    let mut at = 0;
    while at < MAX_NAME_LENGTH {
        match usize::from(*bytes.get(at)?) {
            0 => return Some(at + 1),
            label @ 1..=MAX_LABEL_LENGTH => at += 1 + label,
            _ => return None,
        }
    }
    None
}

/// Returns a valid wire-form name and then each of its ancestors, except the root.
pub(crate) fn suffixes(wire: &[u8]) -> impl Iterator<Item = &[u8]> {
    successors(Some(wire), |wire| wire.get(1 + usize::from(*wire.first()?)..))
        .take_while(|wire| wire.len() > 1)
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.wire() == other.wire()
    }
}

impl Eq for Name {}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        // The wire form ends itself, so it needs no length before it.
        state.write(self.wire());
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        let ours = self.label_count();
        let theirs = other.label_count();
        let shared = ours.min(theirs);
        let aligned = self.labels().skip(ours - shared).zip(other.labels().skip(theirs - shared));
        // The rightmost label that differs decides. If none does, the ancestor sorts first.
        let difference = aligned.map(|(a, b)| a.cmp(b)).filter(|order| order.is_ne()).last();
        difference.unwrap_or(ours.cmp(&theirs))
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Parses presentation form, with or without the final dot. Unicode labels become `xn--` labels.
impl FromStr for Name {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        if text == "." {
            return Ok(Self::root());
        }
        let ascii = odoh_formats::to_ascii(text).filter(|text| !text.is_empty());
        let name = domain::base::Name::<Vec<u8>>::from_str(ascii.ok_or(InvalidName)?.borrow());
        name.ok().and_then(|name| Self::from_wire(name.as_slice())).ok_or(InvalidName)
    }
}

impl TryFrom<String> for Name {
    type Error = InvalidName;

    fn try_from(text: String) -> Result<Self, InvalidName> {
        text.trim().parse()
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.to_string()
    }
}

/// Writes presentation form with the final dot, escaping all but printable ASCII.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        for label in self.labels() {
            for &byte in label {
                match byte {
                    b'.' | b'\\' | b'"' | b';' | b'(' | b')' => write!(text, "\\{}", byte as char)?,
                    b'!'..=b'~' => text.push(byte as char),
                    _ => write!(text, "\\{byte:03}")?,
                }
            }
            text.push('.');
        }
        f.pad(if text.is_empty() { "." } else { &text })
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Name(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    #[test]
    fn order_is_that_of_rfc_4034() {
        let sorted = r". example a.example yljkjljk.a.example Z.a.example zABC.a.EXAMPLE z.example
            \001.z.example *.z.example \200.z.example";
        let names: Vec<_> = sorted.split_whitespace().map(name).collect();
        assert!(names.is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn a_suffix_must_start_at_a_label() {
        assert!(name("a.b.example").is_below(&name("B.example.")));
        assert!(!name(r"a\001b.example").is_within(&name("b.example")));
        assert!(name(r"a\001b.example").replace_suffix(&name("b.example"), &name("x")).is_none());
    }

    #[test]
    fn text_round_trips_and_debug_shows_none_of_it() {
        let odd = name(r"A\.b\032\255.Example");
        assert_eq!(odd.to_string(), r"a\.b\032\255.example.");
        assert_eq!(format!("{odd:?}"), "Name(..)");
        assert_eq!(name("Bücher.example").to_string(), "xn--bcher-kva.example.");
    }

    #[test]
    fn names_stop_at_255_bytes() {
        let longest = (0..127).fold(Name::root(), |name, _| name.child(b"a").unwrap());
        assert_eq!(longest.wire().len(), 255);
        assert_eq!(longest.ancestors().count(), 128);
        assert!(longest.wildcard().is_none());
        assert!(Name::root().child(&[b'a'; 64]).is_none());
    }
}
