//! The validator's source of DS and DNSKEY records.

use std::net::SocketAddr;

use futures_util::future::BoxFuture;
use odoh_wire::{Name, Rtype};

use crate::Failure;
use crate::lookup::LookupResult;

/// Where DS and DNSKEY records come from. Nothing that it gives is believed unchecked.
pub(crate) trait KeySource: Sync {
    /// Fetches the records, from another server than those `rejected`.
    fn fetch<'a>(
        &'a self,
        name: &'a Name,
        rtype: Rtype,
        rejected: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<LookupResult, Failure>>;

    /// A zone's DS records or their denial, if they are at hand without a query.
    fn referral(&self, zone: &Name) -> Option<LookupResult>;
}
