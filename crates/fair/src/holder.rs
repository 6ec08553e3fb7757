//! The users among whom a limit is shared.

use std::fmt;
use std::net::IpAddr;

/// The number of users that a known relay counts as. It is a guess: enough that one heavy user
/// gives way long before a relay does, and few enough that a relay cannot take everything.
const USERS_PER_RELAY: usize = 64;

/// One user of a shared limit: an IPv4 address, or an IPv6 /64, as one host may own all of that.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Holder {
    site: Site,
    /// The /64 within an IPv6 /48.
    subnet: u16,
}

/// The holders that one party may control: an IPv4 address, or an IPv6 /48.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Site {
    network: Network,
    is_relay: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Network {
    Local,
    V4(u32),
    V6([u16; 3]),
}

impl Holder {
    /// The holder of work that a daemon does for itself.
    pub const LOCAL: Self =
        Self { site: Site { network: Network::Local, is_relay: false }, subnet: 0 };

    /// Returns the holder that `address` belongs to.
    pub fn of(address: IpAddr) -> Self {
        let (network, subnet) = match address.to_canonical() {
            IpAddr::V4(address) => (Network::V4(address.to_bits()), 0),
            IpAddr::V6(address) => {
                let [first, second, third, subnet, ..] = address.segments();
                (Network::V6([first, second, third]), subnet)
            }
        };
        Self { site: Site { network, is_relay: false }, subnet }
    }

    /// Returns the holder for a known relay or proxy, which carries the requests of many users.
    pub fn of_relay(address: IpAddr) -> Self {
        let mut holder = Self::of(address);
        holder.site.is_relay = true;
        holder
    }

    /// Returns whether the holder was made by [`of_relay`](Self::of_relay).
    pub fn is_relay(self) -> bool {
        self.site.is_relay
    }

    /// Returns the site that the holder belongs to.
    pub fn site(self) -> Site {
        self.site
    }

    /// Returns the holder's /48, or `None` unless it has an IPv6 address.
    pub fn ipv6_site(self) -> Option<Site> {
        matches!(self.site.network, Network::V6(_)).then_some(self.site)
    }
}

impl Site {
    /// Returns a number by which sites that have `units` each can be compared. The site with the
    /// larger number has more for each of its users.
    pub fn share(self, units: usize) -> usize {
        if self.is_relay { units } else { units.saturating_mul(USERS_PER_RELAY) }
    }

    /// Returns whether `units` are fewer than `units_per_user` for each of the site's users.
    pub fn has_fewer_than(self, units: usize, units_per_user: usize) -> bool {
        self.share(units) < units_per_user.saturating_mul(USERS_PER_RELAY)
    }

    /// Returns the range that holds every holder of the site, and no other.
    pub(crate) fn holders(self) -> std::ops::RangeInclusive<Holder> {
        Holder { site: self, subnet: 0 }..=Holder { site: self, subnet: u16::MAX }
    }
}

/// Leaves the address out, so that it cannot reach a log.
impl fmt::Debug for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Holder")
    }
}

/// Leaves the address out, so that it cannot reach a log.
impl fmt::Debug for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Site")
    }
}
