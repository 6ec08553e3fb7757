//! Parsed views of DNSSEC record data (RFC 4034, RFC 5155). This module does no cryptography.

use crate::{Class, Name, Rrset, Rtype};

/// The data of a DNSKEY record (RFC 4034 §2.1).
#[derive(Clone, Copy)]
pub struct Dnskey<'a> {
    /// The key's flags, such as [`Dnskey::ZONE_KEY`].
    pub flags: u16,
    /// The protocol field, which is [`Dnskey::PROTOCOL`] in a valid key.
    pub protocol: u8,
    /// The number of the signature algorithm.
    pub algorithm: u8,
    /// The public key, in the format of its algorithm.
    pub public_key: &'a [u8],
    /// The whole record data, from which key tags and DS digests are computed.
    pub rdata: &'a [u8],
}

impl<'a> Dnskey<'a> {
    /// The flag of a key that may sign the zone's records.
    pub const ZONE_KEY: u16 = 0x0100;
    /// The flag of a key that its owner has revoked (RFC 5011 §3).
    pub const REVOKED: u16 = 0x0080;
    /// The Secure Entry Point flag, which marks a key-signing key.
    pub const ENTRY_POINT: u16 = 0x0001;
    /// The only valid value of the protocol field.
    pub const PROTOCOL: u8 = 3;

    /// Parses DNSKEY record data. Returns `None` if it is too short.
    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (&[f0, f1, protocol, algorithm], public_key) = rdata.split_first_chunk()?;
        Some(Self { flags: u16::from_be_bytes([f0, f1]), protocol, algorithm, public_key, rdata })
    }

    /// Returns whether the key has `flag` set.
    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// Returns the key tag, the checksum by which DS and RRSIG records refer to the key (RFC 4034
    /// appendix B).
    pub fn tag(&self) -> u16 {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let sum = self.rdata.chunks(2).map(word).fold(0, u32::wrapping_add);
        sum.wrapping_add(sum >> 16) as u16
    }
}

/// The data of a DS record (RFC 4034 §5.1).
#[derive(Clone, Copy)]
pub struct Ds<'a> {
    /// The [tag](Dnskey::tag) of the child zone's key.
    pub key_tag: u16,
    /// The signature algorithm of the child zone's key.
    pub algorithm: u8,
    /// The number of the hash function that made the digest.
    pub digest_type: u8,
    /// The digest of the key's owner name and record data.
    pub digest: &'a [u8],
}

impl<'a> Ds<'a> {
    /// Parses DS record data. Returns `None` if it is too short.
    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (&[t0, t1, algorithm, digest_type], digest) = rdata.split_first_chunk()?;
        Some(Self { key_tag: u16::from_be_bytes([t0, t1]), algorithm, digest_type, digest })
    }
}

/// The data of an RRSIG record (RFC 4034 §3.1).
#[derive(Clone)]
pub struct Rrsig<'a> {
    /// The type of the signed record set.
    pub covered: Rtype,
    /// The number of the signature algorithm.
    pub algorithm: u8,
    /// The owner's label count when it was signed, not counting a leading `*`.
    pub labels: u8,
    /// The TTL that the records had when they were signed.
    pub original_ttl: u32,
    /// The end of the validity period, in seconds since 1970, modulo 2³².
    pub expiration: u32,
    /// The start of the validity period, in seconds since 1970, modulo 2³².
    pub inception: u32,
    /// The [tag](Dnskey::tag) of the signing key.
    pub key_tag: u16,
    /// The zone that holds the signing key.
    pub signer: Name,
    /// The signature, in the format of its algorithm.
    pub signature: &'a [u8],
}

impl<'a> Rrsig<'a> {
    /// Parses RRSIG record data. Returns `None` if it is malformed.
    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (&[c0, c1, algorithm, labels], rest) = rdata.split_first_chunk()?;
        let (original_ttl, rest) = rest.split_first_chunk()?;
        let (expiration, rest) = rest.split_first_chunk()?;
        let (inception, rest) = rest.split_first_chunk()?;
        let (key_tag, rest) = rest.split_first_chunk()?;
        let (signer, signature) = Name::split_from(rest)?;
        Some(Self {
            covered: Rtype(u16::from_be_bytes([c0, c1])),
            algorithm,
            labels,
            original_ttl: u32::from_be_bytes(*original_ttl),
            expiration: u32::from_be_bytes(*expiration),
            inception: u32::from_be_bytes(*inception),
            key_tag: u16::from_be_bytes(*key_tag),
            signer,
            signature,
        })
    }

    /// Returns the record data without the signature field, with the signer in lower case.
    pub fn preamble(&self) -> Vec<u8> {
        [
            &self.covered.0.to_be_bytes()[..],
            &[self.algorithm, self.labels],
            &self.original_ttl.to_be_bytes(),
            &self.expiration.to_be_bytes(),
            &self.inception.to_be_bytes(),
            &self.key_tag.to_be_bytes(),
            self.signer.wire(),
        ]
        .concat()
    }

    /// Returns the wildcard from which the records at `owner` were synthesised, if any.
    pub fn wildcard_source(&self, owner: &Name) -> Option<Name> {
        let labels = usize::from(self.labels);
        if labels >= owner.label_count() {
            return None;
        }
        let source = owner.suffix(labels).wildcard()?;
        // `labels` omits a leading `*`, so the wildcard's own records also get this far.
        (source != *owner).then_some(source)
    }

    /// Returns the bytes that the signature covers (RFC 4035 §5.3.2).
    pub fn signed_data(&self, rrset: &Rrset) -> Vec<u8> {
        let owner = self.wildcard_source(&rrset.name).unwrap_or_else(|| rrset.name.clone());
        let mut sorted: Vec<_> =
            rrset.data.iter().map(|data| data.canonical(rrset.rtype)).collect();
        sorted.sort_unstable();
        sorted.dedup();
        let mut signed = self.preamble();
        for data in sorted {
            signed.extend(owner.wire());
            signed.extend([rrset.rtype.0, Class::IN.0].into_iter().flat_map(u16::to_be_bytes));
            signed.extend(self.original_ttl.to_be_bytes());
            signed.extend((data.len() as u16).to_be_bytes());
            signed.extend(data);
        }
        signed
    }
}

/// The types that exist at a name (RFC 4034 §4.1.2).
#[derive(Clone, Copy)]
pub struct TypeBitmap<'a>(&'a [u8]);

impl<'a> TypeBitmap<'a> {
    /// Returns `None` unless `bytes` consists of whole window blocks.
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let used: usize = Self(bytes).windows().map(|(_, bits)| 2 + bits.len()).sum();
        (used == bytes.len()).then_some(Self(bytes))
    }

    /// Returns the number and bitmap of each window block. A window covers 256 types.
    fn windows(self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (&[window, length], after) = rest.split_first_chunk()?;
            let (bits, after) = after.split_at_checked(length.into())?;
            rest = after;
            Some((window, bits))
        })
    }

    /// Returns whether the bitmap lists `rtype`.
    pub fn has(self, rtype: Rtype) -> bool {
        let [high, low] = rtype.0.to_be_bytes();
        let bits = self.windows().find(|(window, _)| *window == high);
        let byte = bits.and_then(|(_, bits)| bits.get(usize::from(low / 8)));
        byte.is_some_and(|byte| byte & (0x80 >> (low % 8)) != 0)
    }

    /// Returns whether the bitmap has no window blocks, as at an empty non-terminal.
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }
}

/// The data of an NSEC record (RFC 4034 §4.1).
#[derive(Clone)]
pub struct Nsec<'a> {
    /// The next owner name of the zone, in canonical order.
    pub next: Name,
    /// The types that exist at the record's owner.
    pub types: TypeBitmap<'a>,
}

impl<'a> Nsec<'a> {
    /// Parses NSEC record data. Returns `None` if it is malformed.
    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (next, types) = Name::split_from(rdata)?;
        Some(Self { next, types: TypeBitmap::parse(types)? })
    }
}

/// The data of an NSEC3 record (RFC 5155 §3.2).
#[derive(Clone, Copy)]
pub struct Nsec3<'a> {
    /// The number of the hash algorithm. Only [`Nsec3::SHA1`] is defined.
    pub algorithm: u8,
    /// The record's flags. Only [`Nsec3::OPT_OUT`] is defined.
    pub flags: u8,
    /// The number of times that the hash is applied again after the first.
    pub iterations: u16,
    /// The bytes appended to the input of each hash iteration.
    pub salt: &'a [u8],
    /// The next hashed owner name of the zone, as raw bytes.
    pub next_hash: &'a [u8],
    /// The types that exist at the name whose hash is the record's owner.
    pub types: TypeBitmap<'a>,
}

impl<'a> Nsec3<'a> {
    /// The algorithm number of SHA-1.
    pub const SHA1: u8 = 1;
    /// The flag of a record whose range may contain unsigned delegations.
    pub const OPT_OUT: u8 = 1;

    /// Parses NSEC3 record data. Returns `None` if it is malformed.
    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (&[algorithm, flags, i0, i1, salt_length], rest) = rdata.split_first_chunk()?;
        let (salt, rest) = rest.split_at_checked(salt_length.into())?;
        let (&hash_length, rest) = rest.split_first()?;
        let (next_hash, types) = rest.split_at_checked(hash_length.into())?;
        let iterations = u16::from_be_bytes([i0, i1]);
        let types = TypeBitmap::parse(types)?;
        Some(Self { algorithm, flags, iterations, salt, next_hash, types })
    }
}
