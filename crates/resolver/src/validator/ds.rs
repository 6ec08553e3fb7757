//! Selects the usable records of a DS RRset, and the DNSKEYs that they refer to.

use odoh_wire::Rdata;
use odoh_wire::dnssec::Ds;

use super::crypto::{self, Algorithms, DIGEST_SHA1};
use super::signature::ZoneKeys;
use crate::lookup::Unsupported;
use crate::{Bogus, limits};

/// Returns the DS records whose algorithm and digest type are supported (RFC 6840 §5.2). SHA-1
/// digests are ignored if there is a stronger one, to prevent a downgrade (RFC 4509 §3).
pub(super) fn usable_ds(
    data: &[Rdata],
    algorithms: Algorithms,
) -> Result<Vec<Ds<'_>>, Unsupported> {
    let mut ds: Vec<_> = data.iter().filter_map(|data| Ds::parse(data)).collect();
    ds.retain(|ds| algorithms.supports(ds.algorithm));
    let reason = if ds.is_empty() { Unsupported::Algorithm } else { Unsupported::Digest };
    ds.retain(|ds| crypto::digest_length(ds.digest_type).is_some());
    if ds.iter().any(|ds| ds.digest_type != DIGEST_SHA1) {
        ds.retain(|ds| ds.digest_type != DIGEST_SHA1);
    }
    ds.truncate(limits::DS_RECORDS);
    if ds.is_empty() { Err(reason) } else { Ok(ds) }
}

/// Returns the keys that the DS records refer to. Fails if too many keys share a record's key tag
/// without matching its digest, as in the KeyTrap attack.
pub(super) fn keys_for_ds(keys: &ZoneKeys, ds: &[Ds<'_>]) -> Result<ZoneKeys, Bogus> {
    let mut matched = Vec::new();
    for ds in ds {
        for (mismatches, (data, _)) in (0..).zip(keys.matching(ds.key_tag, ds.algorithm)) {
            if mismatches == limits::DIGEST_MISMATCHES {
                return Err(Bogus::TooManyTries);
            }
            if crypto::digest_matches(ds, &keys.zone, data) {
                matched.push(data);
                break;
            }
        }
    }
    matched.dedup();
    Ok(ZoneKeys::new(&keys.zone, matched))
}
