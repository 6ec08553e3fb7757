//! Views of DNSSEC's record data (RFC 4034, RFC 5155). No cryptography happens here.

use crate::{Class, Name, Rrset, Rtype};

#[derive(Clone, Copy)]
pub struct Dnskey<'a> {
    pub flags: u16,
    pub protocol: u8,
    pub algorithm: u8,
    pub public_key: &'a [u8],
    pub rdata: &'a [u8],
}

impl<'a> Dnskey<'a> {
    pub const ZONE_KEY: u16 = 0x0100;
    pub const REVOKED: u16 = 0x0080;
    pub const ENTRY_POINT: u16 = 0x0001;
    pub const PROTOCOL: u8 = 3;

    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (&[f0, f1, protocol, algorithm], public_key) = rdata.split_first_chunk()?;
        Some(Self { flags: u16::from_be_bytes([f0, f1]), protocol, algorithm, public_key, rdata })
    }

    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// RFC 4034 appendix B.
    pub fn tag(&self) -> u16 {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let sum = self.rdata.chunks(2).map(word).fold(0, u32::wrapping_add);
        sum.wrapping_add(sum >> 16) as u16
    }
}

#[derive(Clone, Copy)]
pub struct Ds<'a> {
    pub key_tag: u16,
    pub algorithm: u8,
    pub digest_type: u8,
    pub digest: &'a [u8],
}

impl<'a> Ds<'a> {
    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (&[t0, t1, algorithm, digest_type], digest) = rdata.split_first_chunk()?;
        Some(Self { key_tag: u16::from_be_bytes([t0, t1]), algorithm, digest_type, digest })
    }
}

#[derive(Clone)]
pub struct Rrsig<'a> {
    pub covered: Rtype,
    pub algorithm: u8,
    /// The owner's label count when it was signed, not counting a leading `*`.
    pub labels: u8,
    pub original_ttl: u32,
    pub expiration: u32,
    pub inception: u32,
    pub key_tag: u16,
    pub signer: Name,
    pub signature: &'a [u8],
}

impl<'a> Rrsig<'a> {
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

    /// The record data up to the signature.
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

    /// The wildcard that the records at `owner` were made from, if they were.
    pub fn wildcard_source(&self, owner: &Name) -> Option<Name> {
        let labels = usize::from(self.labels);
        let source = (labels < owner.label_count()).then(|| owner.suffix(labels).wildcard())??;
        (source != *owner).then_some(source)
    }

    /// The bytes that the signature covers (RFC 4035 §5.3.2).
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
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let used: usize = Self(bytes).windows().map(|(_, bits)| 2 + bits.len()).sum();
        (used == bytes.len()).then_some(Self(bytes))
    }

    fn windows(self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (&[window, length], after) = rest.split_first_chunk()?;
            let (bits, after) = after.split_at_checked(length.into())?;
            rest = after;
            Some((window, bits))
        })
    }

    pub fn has(self, rtype: Rtype) -> bool {
        let [high, low] = rtype.0.to_be_bytes();
        let bits = self.windows().find(|(window, _)| *window == high);
        let byte = bits.and_then(|(_, bits)| bits.get(usize::from(low / 8)));
        byte.is_some_and(|byte| byte & (0x80 >> (low % 8)) != 0)
    }

    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }
}

#[derive(Clone)]
pub struct Nsec<'a> {
    pub next: Name,
    pub types: TypeBitmap<'a>,
}

impl<'a> Nsec<'a> {
    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (next, types) = Name::split_from(rdata)?;
        Some(Self { next, types: TypeBitmap::parse(types)? })
    }
}

#[derive(Clone, Copy)]
pub struct Nsec3<'a> {
    pub algorithm: u8,
    pub flags: u8,
    pub iterations: u16,
    pub salt: &'a [u8],
    pub next_hash: &'a [u8],
    pub types: TypeBitmap<'a>,
}

impl<'a> Nsec3<'a> {
    pub const SHA1: u8 = 1;
    pub const OPT_OUT: u8 = 1;

    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let (&[algorithm, flags, i0, i1, salt_length], rest) = rdata.split_first_chunk()?;
        let (salt, rest) = rest.split_at_checked(salt_length.into())?;
        let (&hash_length, rest) = rest.split_first()?;
        let (next_hash, types) = rest.split_at_checked(hash_length.into())?;
        let (iterations, types) = (u16::from_be_bytes([i0, i1]), TypeBitmap::parse(types)?);
        Some(Self { algorithm, flags, iterations, salt, next_hash, types })
    }
}
