//! The routines of RFC 9230 §6.2, generic over the KEM, KDF and AEAD.

use std::marker::PhantomData;

use aead::{Aead as _, AeadCore, Key, KeyInit, KeySizeUser, Nonce, Payload};
use hkdf::Hkdf;
use hpke::aead::Aead;
use hpke::kdf::{HkdfSha256, HkdfSha384, HkdfSha512};
use hpke::{Deserializable, HpkeError, Kem, OpModeR, OpModeS, Serializable};
use hybrid_array::typenum::Unsigned;
use rand_core::CryptoRng;
use sha2::{Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

use crate::{OpenError, SealError};

/// The `info` string of a query's HPKE context.
const QUERY_INFO: &[u8] = b"odoh query";
/// The label under which that context exports the secret for the reply.
const REPLY_EXPORT: &[u8] = b"odoh response";

/// Key material that is wiped from memory when dropped.
pub(crate) type Secret = Zeroizing<Vec<u8>>;

/// The operations of one suite. This is a trait object because a config chooses the suite at run
/// time, whereas `hpke` chooses it with type parameters.
pub(crate) trait Algorithms: Sync {
    /// Returns the IDs of the KEM, the KDF and the AEAD.
    fn ids(&self) -> [u16; 3];
    fn key_id(&self, config_contents: &[u8]) -> Vec<u8>;
    fn is_public_key(&self, bytes: &[u8]) -> bool;
    /// Returns the private key and the serialized public key.
    fn derive_key_pair(&self, seed: &[u8]) -> (Box<dyn PrivateKey>, Vec<u8>);
    /// Returns the encapsulated key followed by the ciphertext, and the secret exported for the
    /// reply.
    fn seal_query(
        &self,
        public_key: &[u8],
        aad: &[u8],
        plaintext: &[u8],
        rng: &mut dyn CryptoRng,
    ) -> Result<(Vec<u8>, Secret), SealError>;
    fn reply_nonce_length(&self) -> usize;
    fn seal_reply(
        &self,
        secret: &[u8],
        salt: &[u8],
        aad: &[u8],
        msg: &[u8],
    ) -> Result<Vec<u8>, SealError>;
    fn open_reply(
        &self,
        secret: &[u8],
        salt: &[u8],
        aad: &[u8],
        msg: &[u8],
    ) -> Result<Vec<u8>, OpenError>;
}

/// A target's private key, of any suite.
pub(crate) trait PrivateKey: Send + Sync {
    /// Returns the plaintext, and the secret exported for the reply.
    fn open_query(&self, aad: &[u8], sealed: &[u8]) -> Result<(Vec<u8>, Secret), OpenError>;
}

/// A KDF with plain Extract and Expand, which RFC 9230 needs and `hpke` does not offer.
pub(super) trait Kdf: hpke::kdf::Kdf + 'static {
    /// Extracts a key from `salt` and `secret`, then expands it into each output under its label.
    fn derive<const N: usize>(salt: &[u8], secret: &[u8], outputs: [(&[u8], &mut [u8]); N]);
}

macro_rules! impl_kdf {
    ($($kdf:ty => $hash:ty),*) => {$(
        impl Kdf for $kdf {
            fn derive<const N: usize>(salt: &[u8], secret: &[u8], outputs: [(&[u8], &mut [u8]); N]) {
                let extracted = Hkdf::<$hash>::new(Some(salt), secret);
                for (label, output) in outputs {
                    extracted.expand(label, output).expect("no output is longer than the hash");
                }
            }
        }
    )*};
}

impl_kdf!(HkdfSha256 => Sha256, HkdfSha384 => Sha384, HkdfSha512 => Sha512);

/// The [`Algorithms`] of the suite with the KEM `K`, the KDF `F` and the AEAD `A`.
pub(super) struct Hpke<K, F, A>(PhantomData<fn(K, F, A)>);

impl<K: Kem, F: Kdf, A: Aead> Hpke<K, F, A> {
    pub(super) const NEW: Self = Self(PhantomData);
    /// The AEAD's key size, `Nk` in the RFC.
    const KEY_SIZE: usize = <A::AeadImpl as KeySizeUser>::KeySize::USIZE;
    /// The AEAD's nonce size, `Nn` in the RFC.
    const NONCE_SIZE: usize = <A::AeadImpl as AeadCore>::NonceSize::USIZE;

    /// Derives the AEAD key and nonce of one reply.
    fn reply_cipher(secret: &[u8], salt: &[u8]) -> (A::AeadImpl, Nonce<A::AeadImpl>) {
        let mut key = Zeroizing::new(Key::<A::AeadImpl>::default());
        let mut nonce = Nonce::<A::AeadImpl>::default();
        F::derive(salt, secret, [(b"odoh key", &mut key), (b"odoh nonce", &mut nonce)]);
        (A::AeadImpl::new(&key), nonce)
    }
}

impl<K, F, A> Algorithms for Hpke<K, F, A>
where
    K: Kem<PrivateKey: Send + Sync> + 'static,
    F: Kdf,
    A: Aead + 'static,
{
    fn ids(&self) -> [u16; 3] {
        [K::KEM_ID, F::KDF_ID, A::AEAD_ID]
    }

    fn key_id(&self, config_contents: &[u8]) -> Vec<u8> {
        let mut id = vec![0; F::Nh::USIZE];
        F::derive(b"", config_contents, [(b"odoh key id", &mut id)]);
        id
    }

    fn is_public_key(&self, bytes: &[u8]) -> bool {
        K::PublicKey::from_bytes(bytes).is_ok()
    }

    fn derive_key_pair(&self, seed: &[u8]) -> (Box<dyn PrivateKey>, Vec<u8>) {
        let (private, public) = K::derive_keypair(seed);
        (
            Box::new(Recipient::<K, F, A> { key: private, suite: PhantomData }),
            public.to_bytes().to_vec(),
        )
    }

    fn seal_query(
        &self,
        public_key: &[u8],
        aad: &[u8],
        plaintext: &[u8],
        mut rng: &mut dyn CryptoRng,
    ) -> Result<(Vec<u8>, Secret), SealError> {
        let mut seal = || -> Result<_, HpkeError> {
            let public_key = K::PublicKey::from_bytes(public_key)?;
            let (enc, mut context) = hpke::setup_sender_with_rng::<A, F, K>(
                &OpModeS::Base,
                &public_key,
                QUERY_INFO,
                &mut rng,
            )?;
            let mut secret = Zeroizing::new(vec![0; Self::KEY_SIZE]);
            context.export(REPLY_EXPORT, &mut secret)?;
            Ok(([enc.to_bytes().as_slice(), &context.seal(plaintext, aad)?].concat(), secret))
        };
        seal().map_err(|_| SealError::UnusableKey)
    }

    fn reply_nonce_length(&self) -> usize {
        Self::KEY_SIZE.max(Self::NONCE_SIZE)
    }

    fn seal_reply(
        &self,
        secret: &[u8],
        salt: &[u8],
        aad: &[u8],
        msg: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        let (cipher, nonce) = Self::reply_cipher(secret, salt);
        cipher.encrypt(&nonce, Payload { msg, aad }).map_err(|_| SealError::TooLarge)
    }

    fn open_reply(
        &self,
        secret: &[u8],
        salt: &[u8],
        aad: &[u8],
        msg: &[u8],
    ) -> Result<Vec<u8>, OpenError> {
        let (cipher, nonce) = Self::reply_cipher(secret, salt);
        cipher.decrypt(&nonce, Payload { msg, aad }).map_err(|_| OpenError::Undecryptable)
    }
}

/// A private key whose type also records the rest of its suite.
struct Recipient<K: Kem, F, A> {
    key: K::PrivateKey,
    suite: PhantomData<Hpke<K, F, A>>,
}

impl<K: Kem<PrivateKey: Send + Sync>, F: Kdf, A: Aead> PrivateKey for Recipient<K, F, A> {
    fn open_query(&self, aad: &[u8], sealed: &[u8]) -> Result<(Vec<u8>, Secret), OpenError> {
        let (enc, ciphertext) =
            sealed.split_at_checked(K::EncappedKey::size()).ok_or(OpenError::Undecryptable)?;
        let open = || -> Result<_, HpkeError> {
            let enc = K::EncappedKey::from_bytes(enc)?;
            let mut context =
                hpke::setup_receiver::<A, F, K>(&OpModeR::Base, &self.key, &enc, QUERY_INFO)?;
            let mut secret = Zeroizing::new(vec![0; Hpke::<K, F, A>::KEY_SIZE]);
            context.export(REPLY_EXPORT, &mut secret)?;
            Ok((context.open(ciphertext, aad)?, secret))
        };
        open().map_err(|_| OpenError::Undecryptable)
    }
}
