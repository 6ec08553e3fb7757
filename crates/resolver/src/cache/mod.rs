//! The resolver's caches, each bounded in bytes.

mod failures;
mod nsec_cache;
mod records;
mod share;
mod ttl_cache;

pub(crate) use failures::FailureCache;
pub(crate) use nsec_cache::NsecCache;
pub(crate) use records::RecordCache;
pub(crate) use share::Share;
pub(crate) use ttl_cache::TtlCache;
