//! The client's side of DNS cookies (RFC 7873, RFC 9018) for one server address.
//!
//! A server that supports cookies echoes 64 random bits, which an off-path forger would have to
//! guess on top of the port and the ID.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use odoh_wire::{CLIENT_COOKIE_SIZE, Rdata};
use tokio::time::Instant;

/// The valid sizes of a COOKIE option that has a server cookie (RFC 7873 §4).
const FULL_COOKIE_SIZES: RangeInclusive<usize> = 16..=40;

/// How long a server cookie is used without being renewed. Servers accept one for an hour
/// (RFC 9018 §4.3).
const COOKIE_LIFETIME: Duration = Duration::from_secs(3_600);

/// How often the local address is compared with a cookie's. The check costs system calls, and no
/// machine changes networks faster.
const SOURCE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct CookieState {
    /// `None` until the server has returned a cookie.
    agreed: Option<AgreedCookie>,
    /// Whether the server is known to answer as usual when a query has a cookie.
    is_tolerated: bool,
}

struct AgreedCookie {
    /// The client cookie, followed by the server's.
    option: Rdata,
    received: Instant,
    /// The local address that the server has seen with this cookie.
    source: Option<IpAddr>,
    source_checked: Instant,
    /// Whether the latest UDP reply lacked the cookie.
    was_missing: bool,
}

/// Returns whether a COOKIE option has a server cookie after the client's.
pub(super) fn has_server_cookie(option: &Rdata) -> bool {
    FULL_COOKIE_SIZES.contains(&option.len())
}

impl CookieState {
    pub(super) fn is_supported(&self) -> bool {
        self.agreed.is_some()
    }

    pub(super) fn is_tolerated(&self) -> bool {
        self.is_tolerated || self.is_supported()
    }

    pub(super) fn record_tolerated(&mut self) {
        self.is_tolerated = true;
    }

    /// Returns the COOKIE option for a query. `source` returns the current local address.
    ///
    /// A cookie must not let a server follow this machine (RFC 9018 §3). So it is dropped when the
    /// local address changes, and a server that returns no cookie gets a new one each time.
    pub(super) fn for_query(
        &mut self,
        now: Instant,
        source: impl FnOnce() -> Option<IpAddr>,
    ) -> Rdata {
        self.agreed.take_if(|agreed| {
            if now < agreed.source_checked + SOURCE_CHECK_INTERVAL {
                return false;
            }
            agreed.source_checked = now;
            now >= agreed.received + COOKIE_LIFETIME || source() != agreed.source
        });
        match &self.agreed {
            Some(agreed) => agreed.option.clone(),
            None => rand::random::<[u8; CLIENT_COOKIE_SIZE]>()[..].into(),
        }
    }

    /// Keeps the COOKIE option of a reply that has echoed our client cookie.
    pub(super) fn record_cookie(
        &mut self,
        option: &Rdata,
        now: Instant,
        source: impl FnOnce() -> Option<IpAddr>,
    ) {
        let (source, source_checked) = match &self.agreed {
            Some(agreed) => (agreed.source, agreed.source_checked),
            None => (source(), now),
        };
        let option = option.clone();
        self.agreed = Some(AgreedCookie {
            option,
            received: now,
            source,
            source_checked,
            was_missing: false,
        });
    }

    /// Records a UDP reply without the cookie. It may be forged, so the cookie stays in use.
    pub(super) fn record_missing(&mut self) {
        if let Some(agreed) = &mut self.agreed {
            agreed.was_missing = true;
        }
    }

    /// Records a TCP exchange that brought no cookie. If UDP brought none either, the server has
    /// stopped supporting cookies, or another instance of an anycast address is answering.
    pub(super) fn record_none_over_tcp(&mut self) {
        self.agreed.take_if(|agreed| agreed.was_missing);
    }
}
