//! The resolver's configuration.

use std::net::{IpAddr, SocketAddr};

use odoh_formats::AddressClass;
use odoh_wire::{Name, Record, TtlBounds};

use crate::root;
use crate::validator::rollover::AnchorState;

/// The configuration of a [`Resolver`](crate::Resolver). The default validates from the built-in
/// root hints and trust anchors.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The root server addresses to use for the priming query (RFC 8109), and as a fallback.
    pub root_hints: Vec<IpAddr>,
    /// The trusted DS or DNSKEY records, for any zones. If there are none, nothing is validated.
    pub trust_anchors: Vec<Record>,
    /// The rollover state (RFC 5011) that an earlier run saved.
    pub anchor_state: AnchorState,
    /// The zones that are not validated: negative trust anchors (RFC 7646).
    pub insecure_zones: Vec<Name>,
    /// The zones whose name servers are configured instead of found by delegation.
    pub stub_zones: Vec<StubZone>,
    /// Whether each zone is sent only as much of a name as it needs to see (RFC 9156).
    pub qname_minimisation: bool,
    /// Whether to validate the SHA-1 signing algorithms, 5 and 7. If not, zones that use only those
    /// are insecure (RFC 9905 §2).
    pub validate_sha1: bool,
    /// Whether to synthesise answers from cached NSEC and NSEC3 records (RFC 8198).
    pub aggressive_nsec: bool,
    /// The kinds of name server address that may be queried.
    pub addresses: AddressPolicy,
    /// The bounds applied to the TTLs of cached data.
    pub ttl: TtlBounds,
    /// Whether each cached TTL is [shortened at random](crate::jittered_ttl).
    pub ttl_jitter: bool,
    /// Whether a zone whose keys are bogus or unavailable is remembered as such for a short while.
    /// Turn this off if the next question may get the keys from a better source.
    pub cache_key_failures: bool,
    /// Whether a signature may start in the future. Only a machine that has yet to set its clock
    /// has a use for this, and it must not report the answers as authentic.
    pub accept_future_signatures: bool,
    /// The total size of the resolver's caches, in bytes.
    pub cache_bytes: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            root_hints: root::hints(),
            trust_anchors: root::anchors(),
            anchor_state: AnchorState::default(),
            insecure_zones: Vec::new(),
            stub_zones: Vec::new(),
            qname_minimisation: true,
            validate_sha1: true,
            aggressive_nsec: true,
            addresses: AddressPolicy::default(),
            ttl: TtlBounds::default(),
            ttl_jitter: false,
            cache_key_failures: true,
            accept_future_signatures: false,
            cache_bytes: 16 << 20,
        }
    }
}

impl Settings {
    /// Returns text that identifies the root hints, trust anchors and TTL bounds.
    ///
    /// Store it with a saved cache: if it has changed, the saved answers may no longer be valid.
    pub fn provenance(&self) -> String {
        let anchors = self.trust_anchors.iter().map(Record::to_string);
        format!("{:?} {:?} {}", self.root_hints, self.ttl, anchors.collect::<String>())
    }
}

/// A zone whose name servers are configured instead of found through its parent.
#[derive(Clone, Debug)]
pub struct StubZone {
    /// The apex of the zone.
    pub name: Name,
    /// The zone's authoritative servers. [`AddressPolicy`] does not apply to them, because the
    /// operator chose them.
    pub servers: Vec<SocketAddr>,
}

/// The kinds of name server address that the resolver may query.
///
/// Anyone can publish NS and glue records. Without this policy, they could make the resolver send
/// packets to its own host and network.
#[derive(Clone, Copy, Debug)]
pub struct AddressPolicy {
    /// Whether IPv4 addresses may be queried.
    pub ipv4: bool,
    /// Whether IPv6 addresses may be queried.
    pub ipv6: bool,
    /// Whether loopback addresses may be queried.
    pub loopback: bool,
    /// Whether private addresses, such as those of RFC 1918, may be queried.
    pub private: bool,
}

impl Default for AddressPolicy {
    fn default() -> Self {
        Self { ipv4: true, ipv6: true, loopback: false, private: false }
    }
}

impl AddressPolicy {
    /// Returns whether `address` may be queried. Special-purpose addresses, such as multicast ones,
    /// are never allowed.
    pub fn allows(self, address: IpAddr) -> bool {
        let family = if address.is_ipv4() { self.ipv4 } else { self.ipv6 };
        family
            && match AddressClass::of(address) {
                AddressClass::Public => true,
                AddressClass::Loopback => self.loopback,
                AddressClass::Private => self.private,
                AddressClass::Special => false,
            }
    }
}
