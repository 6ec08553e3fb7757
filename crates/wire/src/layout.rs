//! The position of domain names in the record data of each type.
//!
//! Decompression, compression and DNSSEC's canonical form all use this one table.

use crate::Rtype;
use crate::name::wire_length;

/// One field of a record's data.
#[derive(Clone, Copy)]
pub(crate) enum Field {
    /// A fixed number of bytes.
    Bytes(usize),
    /// A character string: a length byte, then that many bytes.
    Text,
    /// A domain name.
    Name,
    /// All remaining bytes. In a layout without this field, no bytes may remain.
    Rest,
}

/// Returns the fields of a type's data. An unknown type is one opaque field.
pub(crate) fn of(rtype: Rtype) -> &'static [Field] {
    use Field::{Bytes, Name, Rest, Text};
    match rtype.0 {
        // A
        1 => &[Bytes(4)],
        // AAAA
        28 => &[Bytes(16)],
        // NS, MD, MF, CNAME, MB, MG, MR, PTR, DNAME
        2..=5 | 7..=9 | 12 | 39 => &[Name],
        // SOA
        6 => &[Name, Name, Bytes(20)],
        // MINFO, RP
        14 | 17 => &[Name, Name],
        // MX, AFSDB, RT, KX
        15 | 18 | 21 | 36 => &[Bytes(2), Name],
        // SIG, RRSIG
        24 | 46 => &[Bytes(18), Name, Rest],
        // PX
        26 => &[Bytes(2), Name, Name],
        // NXT, NSEC
        30 | 47 => &[Name, Rest],
        // SRV
        33 => &[Bytes(6), Name],
        // NAPTR
        35 => &[Bytes(4), Text, Text, Text, Name],
        _ => &[Rest],
    }
}

/// Returns whether names in this type's data may be compressed. Only the types of RFC 1035 allow it
/// (RFC 3597 §4).
pub(crate) fn may_compress(rtype: Rtype) -> bool {
    rtype.0 <= Rtype::MX.0
}

/// Splits uncompressed data into its fields. From the first field that does not match the layout,
/// the remaining bytes are returned as `Rest`.
pub(crate) fn split(rtype: Rtype, mut data: &[u8]) -> impl Iterator<Item = (Field, &[u8])> {
    of(rtype).iter().chain([&Field::Rest]).map(move |&field| {
        let length = match field {
            Field::Bytes(length) => Some(length),
            Field::Text => data.first().map(|length| 1 + usize::from(*length)),
            Field::Name => wire_length(data),
            Field::Rest => None,
        };
        match length.and_then(|length| data.split_off(..length)) {
            Some(bytes) => (field, bytes),
            None => (Field::Rest, std::mem::take(&mut data)),
        }
    })
}

/// Returns whether uncompressed data has exactly the fields of its type.
pub(crate) fn fits(rtype: Rtype, data: &[u8]) -> bool {
    let mut wanted = of(rtype).iter();
    data.len() <= u16::MAX.into()
        && split(rtype, data).all(|(found, bytes)| match (wanted.next(), found) {
            (None, _) => bytes.is_empty(),
            // `split` reports a field that it could not read as `Rest`.
            (Some(wanted), Field::Rest) => matches!(wanted, Field::Rest),
            _ => true,
        })
}
