//! Protection against DNS rebinding, in which a public name resolves to a private address so that a
//! web page can reach the browser's own network.

use odoh_formats::AddressClass;
use odoh_wire::{Answer, ErrorCode, Record, Rtype};

/// Removes the A, AAAA, SVCB and HTTPS records that hold a non-public address.
///
/// An answer that loses a record is no longer what the zone signed, so it also loses its signatures
/// and its AD flag. It gets an Extended DNS Error that says why.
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
