//! What an operator can choose.

use std::net::{IpAddr, SocketAddr};

use odoh_formats::AddressClass;
use odoh_wire::{Name, Record, TtlBounds};

use crate::root;
use crate::validator::rollover::AnchorState;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The root servers' addresses, until the root has listed them itself.
    pub root_hints: Vec<IpAddr>,
    /// DS or DNSKEY records, at any names. With none, nothing is validated.
    pub trust_anchors: Vec<Record>,
    /// What an earlier run learnt about the anchors' rollovers.
    pub anchor_state: AnchorState,
    /// Negative trust anchors (RFC 7646).
    pub insecure_zones: Vec<Name>,
    pub stub_zones: Vec<StubZone>,
    pub qname_minimisation: bool,
    /// Whether algorithms 5 and 7 validate. If not, their zones are insecure (RFC 9905 §2).
    pub validate_sha1: bool,
    /// Whether cached NSEC and NSEC3 records answer for other names (RFC 8198).
    pub aggressive_nsec: bool,
    pub addresses: AddressPolicy,
    pub ttl: TtlBounds,
    /// The bytes that all the resolver's caches may hold together.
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
            cache_bytes: 16 << 20,
        }
    }
}

impl Settings {
    /// Text that changes with the hints, the anchors and the bounds on TTLs. Answers that were
    /// kept under other text may not hold any more.
    pub fn provenance(&self) -> String {
        let anchors = self.trust_anchors.iter().map(Record::to_string);
        format!("{:?} {:?} {}", self.root_hints, self.ttl, anchors.collect::<String>())
    }
}

/// A zone whose servers are given, not found through its parent.
#[derive(Clone, Debug)]
pub struct StubZone {
    pub name: Name,
    /// The operator chose these, so [`AddressPolicy`] does not apply to them.
    pub servers: Vec<SocketAddr>,
}

/// Which addresses a zone may send us to. Without this, a stranger's NS record would be a way into
/// the resolver's own host and network.
#[derive(Clone, Copy, Debug)]
pub struct AddressPolicy {
    pub ipv4: bool,
    pub ipv6: bool,
    pub loopback: bool,
    pub private: bool,
}

impl Default for AddressPolicy {
    fn default() -> Self {
        Self { ipv4: true, ipv6: true, loopback: false, private: false }
    }
}

impl AddressPolicy {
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
