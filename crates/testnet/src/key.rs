//! DNSSEC signing keys for test zones.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use odoh_wire::dnssec::{Dnskey, Rrsig};
use odoh_wire::{Name, Rdata, Record, Rrset, Rtype};

const ED25519: u8 = 15;

/// An Ed25519 DNSSEC key. The other algorithms are tested against third-party signers.
#[derive(Clone)]
pub struct Key {
    pair: Arc<Ed25519KeyPair>,
    /// The flags field of the DNSKEY record.
    pub flags: u16,
}

impl Key {
    /// Generates a key with the Zone Key and Secure Entry Point flags.
    pub fn generate() -> Self {
        let pair = Ed25519KeyPair::generate().expect("the system has randomness").into();
        Self { pair, flags: Dnskey::ZONE_KEY | Dnskey::ENTRY_POINT }
    }

    /// Returns a copy of the key with the REVOKE flag set (RFC 5011 §2.1).
    pub fn revoked(&self) -> Self {
        Self { flags: self.flags | Dnskey::REVOKED, ..self.clone() }
    }

    /// Returns the data of the key's DNSKEY record.
    pub fn dnskey(&self) -> Rdata {
        let head = [self.flags.to_be_bytes(), [Dnskey::PROTOCOL, ED25519]];
        [head.as_flattened(), self.pair.public_key().as_ref()].concat().into()
    }

    /// Returns the key tag, which depends on the flags too (RFC 4034 appendix B).
    pub fn tag(&self) -> u16 {
        Dnskey::parse(&self.dnskey()).expect("a DNSKEY").tag()
    }

    /// Returns a SHA-256 DS record for this key as a key of `zone`.
    pub fn ds(&self, zone: &Name) -> Record {
        let hash = digest(&SHA256, &[zone.wire(), &self.dnskey()].concat());
        let data = [&self.tag().to_be_bytes()[..], &[ED25519, 2], hash.as_ref()].concat();
        Record::new(zone.clone(), Rtype::DS, 300, data)
    }

    /// Signs `set` and returns the RRSIG's data. `inception` and `expiration` are Unix times.
    pub fn sign(&self, set: &Rrset, signer: &Name, (inception, expiration): (u32, u32)) -> Rdata {
        let unsigned = Rrsig {
            covered: set.rtype,
            algorithm: ED25519,
            labels: set.name.label_count() as u8 - u8::from(set.name.is_wildcard()),
            original_ttl: set.ttl,
            expiration,
            inception,
            key_tag: self.tag(),
            signer: signer.clone(),
            signature: &[],
        };
        [&unsigned.preamble(), self.pair.sign(&unsigned.signed_data(set)).as_ref()].concat().into()
    }
}
