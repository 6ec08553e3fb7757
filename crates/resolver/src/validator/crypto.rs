//! Maps DNSSEC's algorithm and digest numbers to the libraries that implement them.

use aws_lc_rs::digest;
use aws_lc_rs::signature::{self as aws, RsaPublicKeyComponents, UnparsedPublicKey};
use odoh_wire::Name;
use odoh_wire::dnssec::{Dnskey, Ds};
use rsa::BoxedUint;

const RSA_SHA1: u8 = 5;
const RSA_SHA1_NSEC3: u8 = 7;
const RSA_SHA256: u8 = 8;
const RSA_SHA512: u8 = 10;
const ECDSA_P256: u8 = 13;
const ECDSA_P384: u8 = 14;
const ED25519: u8 = 15;
const ED448: u8 = 16;

pub(super) const DIGEST_SHA1: u8 = 1;
const DIGEST_SHA256: u8 = 2;
const DIGEST_SHA384: u8 = 4;

/// The allowed RSA modulus sizes (RFC 3110 §3, RFC 5702 §2). The upper bound also caps the cost of
/// one check.
const RSA_BITS: std::ops::RangeInclusive<usize> = 512..=4096;
/// The smallest RSA modulus that `aws-lc-rs` accepts. Smaller keys go to the `rsa` crate, except
/// for RSA/SHA-512, which does not allow them (RFC 5702 §2).
const AWS_LC_MIN_RSA_BITS: usize = 1024;

/// The set of signing algorithms that are validated.
#[derive(Clone, Copy)]
pub(super) struct Algorithms {
    /// Whether algorithms 5 and 7 are included.
    pub(super) sha1: bool,
}

impl Algorithms {
    pub(super) const ALL: Self = Self { sha1: true };

    pub(super) fn supports(self, algorithm: u8) -> bool {
        match algorithm {
            RSA_SHA1 | RSA_SHA1_NSEC3 => self.sha1,
            RSA_SHA256 | RSA_SHA512 | ECDSA_P256 | ECDSA_P384 | ED25519 | ED448 => true,
            _ => false,
        }
    }
}

/// Returns whether `signature` over `data` verifies with `key`.
pub(super) fn verify(key: &Dnskey<'_>, data: &[u8], signature: &[u8]) -> bool {
    let check =
        |algorithm, key: &[u8]| UnparsedPublicKey::new(algorithm, key).verify(data, signature);
    // DNSSEC omits the leading 4 that marks an uncompressed point (RFC 6605 §4).
    let point = || [&[4], key.public_key].concat();
    match key.algorithm {
        ECDSA_P256 => check(&aws::ECDSA_P256_SHA256_FIXED, &point()).is_ok(),
        ECDSA_P384 => check(&aws::ECDSA_P384_SHA384_FIXED, &point()).is_ok(),
        ED25519 => check(&aws::ED25519, key.public_key).is_ok(),
        ED448 => verify_ed448(key.public_key, data, signature).is_some(),
        _ => verify_rsa(key, data, signature).is_some(),
    }
}

fn verify_ed448(key: &[u8], data: &[u8], signature: &[u8]) -> Option<()> {
    use ed448_goldilocks_plus::{Signature, VerifyingKey};
    let key = VerifyingKey::from_bytes(key.try_into().ok()?).ok()?;
    key.verify_raw(&Signature::from_slice(signature).ok()?, data).ok()
}

fn verify_rsa(key: &Dnskey<'_>, data: &[u8], signature: &[u8]) -> Option<()> {
    let (e, n) = split_rsa_key(key.public_key)?;
    let bits = n.len() * 8 - n.first()?.leading_zeros() as usize;
    if !RSA_BITS.contains(&bits) {
        return None;
    }
    // Some signers drop a signature's leading zeros, so pad it to the length of the modulus.
    let signature = [&vec![0; n.len().checked_sub(signature.len())?], signature].concat();
    if bits < AWS_LC_MIN_RSA_BITS {
        let number = BoxedUint::from_be_slice_vartime;
        let small = rsa::PublicKey::new_with_size_limits(number(n), number(e), RSA_BITS).ok()?;
        return match key.algorithm {
            RSA_SHA1 | RSA_SHA1_NSEC3 => small.pkcs1v15_verify::<sha1::Sha1>(data, &signature).ok(),
            RSA_SHA256 => small.pkcs1v15_verify::<sha2::Sha256>(data, &signature).ok(),
            _ => None,
        };
    }
    let parameters = match key.algorithm {
        RSA_SHA1 | RSA_SHA1_NSEC3 => &aws::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY,
        RSA_SHA256 => &aws::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY,
        RSA_SHA512 => &aws::RSA_PKCS1_1024_8192_SHA512_FOR_LEGACY_USE_ONLY,
        _ => return None,
    };
    RsaPublicKeyComponents { n, e }.verify(parameters, data, &signature).ok()
}

/// Splits an RSA public key into its exponent and modulus (RFC 3110 §2), without leading zeros.
fn split_rsa_key(key: &[u8]) -> Option<(&[u8], &[u8])> {
    fn trim(number: &[u8]) -> Option<&[u8]> {
        number.iter().position(|byte| *byte != 0).map(|first| &number[first..])
    }
    let (length, rest) = match key {
        [0, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]), rest),
        [length, rest @ ..] => (u16::from(*length), rest),
        [] => return None,
    };
    let (exponent, modulus) = rest.split_at_checked(length.into())?;
    trim(exponent).zip(trim(modulus))
}

fn digest_algorithm(digest_type: u8) -> Option<&'static digest::Algorithm> {
    match digest_type {
        DIGEST_SHA1 => Some(&digest::SHA1_FOR_LEGACY_USE_ONLY),
        DIGEST_SHA256 => Some(&digest::SHA256),
        DIGEST_SHA384 => Some(&digest::SHA384),
        _ => None,
    }
}

/// Returns the length of a DS digest type in bytes, or `None` if the type is unsupported.
pub(crate) fn digest_length(digest_type: u8) -> Option<usize> {
    digest_algorithm(digest_type).map(digest::Algorithm::output_len)
}

/// Returns whether `ds` holds the digest of the zone's name and `key` (RFC 4034 §5.1.4).
pub(super) fn digest_matches(ds: &Ds<'_>, zone: &Name, key: &[u8]) -> bool {
    digest_algorithm(ds.digest_type).is_some_and(|algorithm| {
        digest::digest(algorithm, &[zone.wire(), key].concat()).as_ref() == ds.digest
    })
}
