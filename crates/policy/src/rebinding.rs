//! DNS rebinding: a public name that leads a browser into its own network.

use odoh_formats::AddressClass;
use odoh_wire::{Answer, ErrorCode, Record, Rtype};

/// Drops the A, AAAA, SVCB and HTTPS records that hold a non-public address. What is left is no
/// longer what the zone signed.
pub fn drop_private_addresses(answer: &mut Answer) {
    let is_private = |record: &Record| {
        let mut addresses = record.data.addresses(record.rtype).into_iter();
        addresses.any(|address| AddressClass::of(address) != AddressClass::Public)
    };
    if answer.records.iter().any(is_private) {
        answer.records.retain(|record| !is_private(record) && record.rtype != Rtype::RRSIG);
        answer.authentic = false;
        answer.error = Some(ErrorCode::BLOCKED.because("a private address was removed"));
    }
}
