//! The format of the shared cache's entries. Keys are keyed hashes and values are encrypted, so the
//! store cannot read, forge or swap an entry, nor extend its life.
//!
//! ```text
//! key    "odoh:1:" ‖ hex(HMAC(secret, "key" ‖ settings ‖ CD ‖ type ‖ name))
//! value  salt ‖ AES-256-GCM(expiry ‖ TTL ‖ length ‖ a DNS reply ‖ zeros), under HMAC(secret, "value" ‖ key ‖ salt)
//! ```

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use data_encoding::HEXLOWER;
use odoh_dns_service::Lookup;
use odoh_wire::{Answer, Message, REPLY_BLOCK};
use rand::CryptoRng;

/// The start of every key. It has the format's version, so that releases with different formats do
/// not read each other's entries.
pub(super) const PREFIX: &str = "odoh:1:";
/// The length of the random salt in each value: long enough never to repeat by chance.
const SALT_BYTES: usize = 24;

/// A hash of the settings that answers depend on. It is part of each key, so that replicas that
/// would answer differently share nothing.
pub(super) type SettingsDigest = [u8; 32];

/// The secret that protects the entries. Every replica derives it from the seed.
pub(super) struct CacheSecret(pub(super) Arc<hmac::Key>);

impl CacheSecret {
    /// Returns the key under which the answer to `lookup` is stored.
    pub(super) fn key(&self, settings: &SettingsDigest, lookup: &Lookup) -> String {
        let checking_disabled = [lookup.checking_disabled.into()];
        let rtype = lookup.question.rtype.0.to_be_bytes();
        let name = lookup.question.name.wire();
        let tag = hmac::sign(
            &self.0,
            &[b"key", &settings[..], &checking_disabled, &rtype, name].concat(),
        );
        PREFIX.to_owned() + &HEXLOWER.encode(tag.as_ref())
    }

    /// Derives the cipher for one value. No two values share a cipher key, so a fixed nonce is
    /// safe.
    fn cipher(&self, key: &str, salt: &[u8]) -> Option<(LessSafeKey, Nonce)> {
        let derived = hmac::sign(&self.0, &[b"value", key.as_bytes(), salt].concat());
        let cipher = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, derived.as_ref()).ok()?);
        Some((cipher, Nonce::assume_unique_for_key([0; NONCE_LEN])))
    }

    /// Encrypts an answer. Returns the value and its TTL, or `None` if the answer may not be
    /// cached.
    pub(super) fn seal(
        &self,
        key: &str,
        lookup: &Lookup,
        answer: &Answer,
        now: u64,
        rng: &mut impl CryptoRng,
    ) -> Option<(Vec<u8>, u32)> {
        let ttl = answer.ttl(lookup.question.rtype);
        if ttl == 0 {
            return None;
        }
        let reply = answer.encode(&lookup.question)?.to_reply(&lookup.question);
        let expiry = now + u64::from(ttl);
        let length = reply.len() as u32;
        let mut content =
            [&expiry.to_be_bytes()[..], &ttl.to_be_bytes(), &length.to_be_bytes(), &reply].concat();
        // The padding hides the length, which would hint at the name.
        content.resize(content.len().next_multiple_of(REPLY_BLOCK), 0);
        let mut salt = [0; SALT_BYTES];
        rng.fill_bytes(&mut salt);
        let (cipher, nonce) = self.cipher(key, &salt)?;
        cipher.seal_in_place_append_tag(nonce, Aad::empty(), &mut content).ok()?;
        Some(([&salt[..], &content].concat(), ttl))
    }

    /// Decrypts a value. Returns the answer with its remaining TTLs, or `None` if it has expired.
    pub(super) fn open(
        &self,
        key: &str,
        value: Vec<u8>,
        now: u64,
    ) -> Result<Option<Answer>, Forged> {
        let (expiry, ttl, reply) = self.decrypt(key, value)?;
        let mut answer = Answer::from_reply(reply);
        // Times are in whole seconds, so one is taken off to be safe. The cap at the original TTL
        // covers a writer whose clock is ahead.
        let left = expiry.saturating_sub(now + 1).min(ttl.into()) as u32;
        let records = answer.records.iter_mut().chain(&mut answer.authority);
        records.for_each(|record| record.ttl = record.ttl.saturating_sub(ttl - left));
        Ok((left > 0).then_some(answer))
    }

    /// Returns a value's expiry, its original TTL and its DNS reply.
    pub(super) fn decrypt(
        &self,
        key: &str,
        mut value: Vec<u8>,
    ) -> Result<(u64, u32, Message), Forged> {
        let (salt, sealed) = value.split_at_mut_checked(SALT_BYTES).ok_or(Forged)?;
        let (cipher, nonce) = self.cipher(key, salt).ok_or(Forged)?;
        let content = cipher.open_in_place(nonce, Aad::empty(), sealed).map_err(|_| Forged)?;
        let (expiry, ttl, reply) = split_fields(content).ok_or(Forged)?;
        Ok((expiry, ttl, Message::decode(reply).map_err(|_| Forged)?))
    }
}

/// The value was not sealed under this key by a holder of the seed.
#[derive(Debug, PartialEq)]
pub(super) struct Forged;

/// Splits a decrypted value into its expiry, its original TTL and the DNS reply.
fn split_fields(content: &[u8]) -> Option<(u64, u32, &[u8])> {
    let (expiry, rest) = content.split_first_chunk()?;
    let (ttl, rest) = rest.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    Some((
        u64::from_be_bytes(*expiry),
        u32::from_be_bytes(*ttl),
        rest.get(..u32::from_be_bytes(*length) as usize)?,
    ))
}

#[cfg(test)]
mod tests {
    use odoh_testnet::{question, records};

    use super::*;

    const NOW: u64 = 1_800_000_000;

    fn secret_of(seed: u8) -> CacheSecret {
        CacheSecret(hmac::Key::new(hmac::HMAC_SHA256, &[seed; 32]).into())
    }

    fn lookup(asked: &str) -> Lookup {
        Lookup { question: question(asked), dnssec_ok: false, checking_disabled: false }
    }

    fn stored(secret: &CacheSecret, name: &str) -> (String, Vec<u8>) {
        let answer = Answer {
            authentic: true,
            records: records(&format!("{name}. 300 A 192.0.2.1")),
            ..Answer::default()
        };
        let key = secret.key(&[0; 32], &lookup(name));
        let (value, _) = secret.seal(&key, &lookup(name), &answer, NOW, &mut rand::rng()).unwrap();
        (key, value)
    }

    #[test]
    fn an_answer_ages_and_cannot_be_prolonged() {
        let secret = secret_of(1);
        let (key, value) = stored(&secret, "a.example");
        let ttl_at = |now| {
            secret
                .open(&key, value.clone(), now)
                .unwrap()
                .map(|answer| (answer.authentic, answer.records[0].ttl))
        };
        let ttls = [NOW - 1_000, NOW, NOW + 298, NOW + 299, NOW + 100_000].map(ttl_at);
        assert_eq!(ttls, [Some((true, 300)), Some((true, 299)), Some((true, 1)), None, None]);
    }

    #[test]
    fn a_value_opens_only_unaltered_and_under_its_own_key_and_seed() {
        let secret = secret_of(1);
        let (key, value) = stored(&secret, "a.example");
        let (other_key, other) = stored(&secret, "a.much.longer.example");
        assert_eq!(value.len(), other.len());
        assert_eq!(secret.open(&other_key, value.clone(), NOW), Err(Forged));
        assert_eq!(secret_of(2).open(&key, value.clone(), NOW), Err(Forged));
        for at in 0..value.len() {
            let flipped = [&value[..at], &[value[at] ^ 1], &value[at + 1..]].concat();
            assert_eq!(
                [flipped, value[..at].into()].map(|value| secret.open(&key, value, NOW)),
                [Err(Forged), Err(Forged)]
            );
        }
    }

    #[test]
    fn a_key_depends_on_everything_that_affects_the_answer() {
        let secret = secret_of(1);
        let asked = lookup("a.example");
        let keys = std::collections::HashSet::from([
            secret.key(&[0; 32], &asked),
            secret.key(&[1; 32], &asked),
            secret.key(&[0; 32], &lookup("a.example AAAA")),
            secret.key(&[0; 32], &lookup("b.example")),
            secret.key(&[0; 32], &Lookup { checking_disabled: true, ..asked.clone() }),
            secret_of(2).key(&[0; 32], &asked),
        ]);
        assert_eq!(keys.len(), 6);
    }
}
