//! What NSEC and NSEC3 records can say about a name. Shared by both kinds of chain.

use odoh_wire::Rtype;
use odoh_wire::dnssec::TypeBitmap;

/// The strength of a denial of existence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Proof {
    /// The records prove the denial.
    Secure,
    /// No signed name exists there, but an unsigned delegation may. The answer must not have the AD
    /// bit (RFC 5155 §9.2).
    OptOut,
    /// The zone uses more NSEC3 iterations than we compute, so the denial is insecure.
    TooManyIterations,
    /// The records do not prove the denial.
    Missing,
}

/// What the records show about one name.
pub(super) enum Existence<'a> {
    /// The name exists, with these types. An empty non-terminal in an NSEC chain has no bitmap.
    Exists(Option<TypeBitmap<'a>>),
    /// A record covers the name. The proof is [`Proof::Secure`] or [`Proof::OptOut`].
    Absent(Proof),
    /// No record matches or covers the name.
    Unknown,
}

/// Returns whether a bitmap is from the parent's side of a zone cut. Such a record can deny only
/// the DS type (RFC 6840 §4.1).
pub(super) fn is_delegation(types: TypeBitmap<'_>) -> bool {
    types.has(Rtype::NS) && !types.has(Rtype::SOA)
}

/// Returns whether the owner is a delegation or a DNAME, whose record cannot deny the names below
/// it (RFC 6840 §4.1).
pub(super) fn hides_descendants(types: TypeBitmap<'_>) -> bool {
    is_delegation(types) || types.has(Rtype::DNAME)
}
