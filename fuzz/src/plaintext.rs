//! Fuzzes the plaintext inside a correctly sealed query.
//!
//! Random bytes fail authentication and never reach this parser, yet anyone can seal any bytes to a
//! public key. So the input is sealed first.

use std::sync::LazyLock;

use hpke::aead::AesGcm128;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256;
use hpke::{Deserializable, OpModeS, Serializable};
use odoh::{KeyPair, SealedQuery, Suite};

static KEY: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::derive(Suite::X25519, &[7; 66]));

/// Prefixes `bytes` with their 16-bit length, or returns `None` if they are too long.
fn vector(bytes: &[u8]) -> Option<Vec<u8>> {
    Some([&u16::try_from(bytes.len()).ok()?.to_be_bytes(), bytes].concat())
}

/// Seals any bytes as a query, using HPKE directly.
fn seal(plaintext: &[u8]) -> Option<Vec<u8>> {
    let config = KEY.config();
    let header = [vec![1], vector(config.key_id())?].concat();
    let public = Deserializable::from_bytes(config.public_key()).unwrap();
    let sender = hpke::setup_sender_with_rng::<AesGcm128, HkdfSha256, X25519HkdfSha256>;
    let (enc, mut context) =
        sender(&OpModeS::Base, &public, b"odoh query", &mut rand::rng()).unwrap();
    let sealed = [enc.to_bytes().to_vec(), context.seal(plaintext, &header).unwrap()].concat();
    Some([header, vector(&sealed)?].concat())
}

/// Returns the DNS message of a valid plaintext (RFC 9230 §6.1), without using the library's
/// parser.
fn reference_parse(plaintext: &[u8]) -> Option<&[u8]> {
    let (length, rest) = plaintext.split_first_chunk()?;
    let (message, padding) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
    let zeros = vector(&vec![0; padding.len().checked_sub(2)?])?;
    (!message.is_empty() && padding == zeros).then_some(message)
}

/// Checks that the sealed input opens exactly when a second parser accepts it, to the same message.
pub fn check(input: &[u8]) {
    let Some(sealed) = seal(input) else { return };
    let opened = KEY.open(&SealedQuery::decode(&sealed).unwrap()).ok();
    assert_eq!(opened.as_ref().map(|(query, _)| query.dns_message()), reference_parse(input));
}

/// Returns a plaintext with padding and one without.
pub fn seeds() -> Vec<Vec<u8>> {
    ["\0\x05query\0\x03\0\0\0", "\0\x01q\0\0"].map(Vec::from).into()
}
