//! DHKEM(X25519, HKDF-SHA256) of RFC 9180 §4.1 in base mode, using AWS-LC's X25519.
//!
//! The output is the same as that of the KEM in the `hpke` crate, whose curve arithmetic is slower
//! and which recomputes the recipient's public key for every query.

use std::sync::Arc;

use aws_lc_rs::agreement::{self, UnparsedPublicKey, X25519};
use hpke::kdf::{HkdfSha256, Kdf};
use hpke::kem::SharedSecret;
use hpke::{Deserializable, HpkeError, Kem, Serializable};
use hybrid_array::typenum::U32;
use rand_core::CryptoRng;
use subtle::{Choice, ConstantTimeEq};
use zeroize::Zeroizing;

/// The `suite_id` of this KEM: "KEM" followed by its ID.
const SUITE_ID: [u8; 5] = *b"KEM\x00\x20";

pub(super) struct X25519HkdfSha256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct PublicKey([u8; 32]);

#[derive(Clone)]
pub(super) struct PrivateKey {
    /// The serialized key, for the traits that `hpke` requires.
    bytes: Zeroizing<[u8; 32]>,
    key: Arc<agreement::PrivateKey>,
    public: PublicKey,
}

impl PrivateKey {
    fn new(bytes: Zeroizing<[u8; 32]>) -> Option<Self> {
        let key = agreement::PrivateKey::from_private_key(&X25519, &*bytes).ok()?;
        let public = PublicKey::from_bytes(key.compute_public_key().ok()?.as_ref()).ok()?;
        Some(Self { bytes, key: key.into(), public })
    }

    /// Computes the KEM's shared secret. `context` is the sender's public key, then the
    /// recipient's.
    ///
    /// Returns `error` if the Diffie-Hellman result is all zeros, which AWS-LC rejects as RFC 9180
    /// §7.1.4 requires.
    fn agree(
        &self,
        peer: &PublicKey,
        context: [[u8; 32]; 2],
        error: HpkeError,
    ) -> Result<SharedSecret<X25519HkdfSha256>, HpkeError> {
        agreement::agree(&self.key, UnparsedPublicKey::new(&X25519, peer.0), error, |point| {
            let mut secret = SharedSecret::<X25519HkdfSha256>::default();
            HkdfSha256::extract_and_expand(
                point,
                &SUITE_ID,
                context.as_flattened(),
                &mut secret.0,
            )?;
            Ok(secret)
        })
    }
}

impl Kem for X25519HkdfSha256 {
    type PublicKey = PublicKey;
    type PrivateKey = PrivateKey;
    type EncappedKey = PublicKey;
    type NSecret = U32;

    const KEM_ID: u16 = 0x20;

    fn sk_to_pk(private: &PrivateKey) -> PublicKey {
        private.public.clone()
    }

    #[expect(clippy::expect_used, reason = "the trait allows no error, and there can be none")]
    fn derive_keypair(seed: &[u8]) -> (PrivateKey, PublicKey) {
        let bytes = HkdfSha256::derive_x25519_sk_eph_bytes(&SUITE_ID, seed).into();
        let private = PrivateKey::new(bytes).expect("any 32 bytes are a key");
        let public = private.public.clone();
        (private, public)
    }

    fn decap(
        own: &PrivateKey,
        sender: Option<&PublicKey>,
        enc: &PublicKey,
    ) -> Result<SharedSecret<Self>, HpkeError> {
        // A sender key is given only in the authenticated modes, which ODoH does not use.
        match sender {
            None => own.agree(enc, [enc.0, own.public.0], HpkeError::DecapError),
            Some(_) => Err(HpkeError::DecapError),
        }
    }

    fn encap_with_rng(
        recipient: &PublicKey,
        sender: Option<(&PrivateKey, &PublicKey)>,
        rng: &mut impl CryptoRng,
    ) -> Result<(SharedSecret<Self>, PublicKey), HpkeError> {
        if sender.is_some() {
            return Err(HpkeError::EncapError);
        }
        let (ephemeral, enc) = Self::gen_keypair_with_rng(rng);
        Ok((ephemeral.agree(recipient, [enc.0, recipient.0], HpkeError::EncapError)?, enc))
    }
}

impl Serializable for PublicKey {
    type OutputSize = U32;

    fn write_exact(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.0);
    }
}

impl Deserializable for PublicKey {
    fn from_bytes(bytes: &[u8]) -> Result<Self, HpkeError> {
        bytes.try_into().map(Self).map_err(|_| HpkeError::IncorrectInputLength(32, bytes.len()))
    }
}

impl Serializable for PrivateKey {
    type OutputSize = U32;

    fn write_exact(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&*self.bytes);
    }
}

impl Deserializable for PrivateKey {
    fn from_bytes(bytes: &[u8]) -> Result<Self, HpkeError> {
        let bytes = <[u8; 32]>::try_from(bytes).ok();
        bytes.and_then(|bytes| Self::new(bytes.into())).ok_or(HpkeError::ValidationError)
    }
}

impl ConstantTimeEq for PrivateKey {
    fn ct_eq(&self, other: &Self) -> Choice {
        self.bytes.ct_eq(&*other.bytes)
    }
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;
    use hpke::kem::X25519HkdfSha256 as Reference;

    use super::*;

    #[test]
    fn both_directions_agree_with_the_hpke_crate() {
        for seed in 0..32 {
            let (ours, public) = X25519HkdfSha256::derive_keypair(&[seed; 32]);
            let (theirs, their_public) = Reference::derive_keypair(&[seed; 32]);
            assert_eq!(public.to_bytes(), their_public.to_bytes());
            let (secret, enc) =
                X25519HkdfSha256::encap_with_rng(&public, None, &mut rand::rng()).unwrap();
            let enc = Deserializable::from_bytes(&enc.0).unwrap();
            assert_eq!(Reference::decap(&theirs, None, &enc).unwrap().0, secret.0);
            let (secret, enc) =
                Reference::encap_with_rng(&their_public, None, &mut rand::rng()).unwrap();
            let enc = PublicKey(enc.to_bytes().into());
            assert_eq!(X25519HkdfSha256::decap(&ours, None, &enc).unwrap().0, secret.0);
        }
    }

    #[test]
    fn points_of_small_order_are_refused() {
        let (private, _) = X25519HkdfSha256::derive_keypair(&[1; 32]);
        for point in [
            "0000000000000000000000000000000000000000000000000000000000000000",
            "0100000000000000000000000000000000000000000000000000000000000000",
            "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
            "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        ] {
            let point = PublicKey::from_bytes(&HEXLOWER.decode(point.as_bytes()).unwrap()).unwrap();
            assert!(X25519HkdfSha256::decap(&private, None, &point).is_err());
            assert!(X25519HkdfSha256::encap_with_rng(&point, None, &mut rand::rng()).is_err());
        }
    }
}
