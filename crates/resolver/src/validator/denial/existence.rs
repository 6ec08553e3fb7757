//! What NSEC and NSEC3 records can say about a name. Shared by both kinds of chain.

use odoh_wire::Rtype;
use odoh_wire::dnssec::TypeBitmap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Proof {
    Secure,
    /// No signed name is there, but an unsigned delegation may be. Never gives AD (RFC 5155 §9.2).
    OptOut,
    /// The zone asks for more NSEC3 iterations than we do.
    TooManyIterations,
    Missing,
}

/// What the records show about one name.
pub(super) enum Existence<'a> {
    /// With no bitmap for an empty non-terminal.
    Exists(Option<TypeBitmap<'a>>),
    /// `Secure` or `OptOut`.
    Absent(Proof),
    Unknown,
}

/// The parent's side of a zone cut, which speaks only of DS (RFC 6840 §4.1).
pub(super) fn is_delegation(types: TypeBitmap<'_>) -> bool {
    types.has(Rtype::NS) && !types.has(Rtype::SOA)
}

/// Whether the names below are some other zone's to deny.
pub(super) fn hides_descendants(types: TypeBitmap<'_>) -> bool {
    is_delegation(types) || types.has(Rtype::DNAME)
}
