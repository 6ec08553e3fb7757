//! The validator's source of DS and DNSKEY records.

use std::net::SocketAddr;

use futures_util::future::BoxFuture;
use odoh_wire::{Name, Rtype};

use crate::Failure;
use crate::lookup::LookupResult;

/// A source of DS and DNSKEY records. The validator verifies everything that it returns.
pub(crate) trait KeySource: Sync {
    /// Fetches the records from a server that is not in `rejected`.
    fn fetch<'a>(
        &'a self,
        name: &'a Name,
        rtype: Rtype,
        rejected: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<LookupResult, Failure>>;

    /// Returns a zone's DS records or their denial, if a cached referral has them.
    fn referral(&self, zone: &Name) -> Option<LookupResult>;
}
