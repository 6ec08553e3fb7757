//! Zone-signing keys.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use odoh_wire::dnssec::{Dnskey, Rrsig};
use odoh_wire::{Name, Rdata, Record, Rrset, Rtype};

const ED25519: u8 = 15;

/// An Ed25519 key. The other algorithms are tested against other people's signers.
#[derive(Clone)]
pub struct Key {
    pair: Arc<Ed25519KeyPair>,
    pub flags: u16,
}

impl Key {
    pub fn generate() -> Self {
        let pair = Ed25519KeyPair::generate().expect("the system has randomness").into();
        Self { pair, flags: Dnskey::ZONE_KEY | Dnskey::ENTRY_POINT }
    }

    pub fn revoked(&self) -> Self {
        Self { flags: self.flags | Dnskey::REVOKED, ..self.clone() }
    }

    pub fn dnskey(&self) -> Rdata {
        let head = [self.flags.to_be_bytes(), [Dnskey::PROTOCOL, ED25519]];
        [head.as_flattened(), self.pair.public_key().as_ref()].concat().into()
    }

    pub fn tag(&self) -> u16 {
        Dnskey::parse(&self.dnskey()).expect("a DNSKEY").tag()
    }

    pub fn ds(&self, zone: &Name) -> Record {
        let hash = digest(&SHA256, &[zone.wire(), &self.dnskey()].concat());
        let data = [&self.tag().to_be_bytes()[..], &[ED25519, 2], hash.as_ref()].concat();
        Record::new(zone.clone(), Rtype::DS, 300, data)
    }

    /// An RRSIG's data, valid between two Unix times.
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
