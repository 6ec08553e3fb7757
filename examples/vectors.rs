//! Prints `test-vectors/vectors.json`. The output is the same on every run.

#![expect(clippy::unwrap_used, reason = "fixed inputs")]

use data_encoding::HEXLOWER;
use hpke::aead::AesGcm128;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256;
use hpke::{Deserializable, Kem, OpModeS, Serializable};
use odoh::{ConfigList, KeyPair, Padding, Plaintext, SealedQuery, Suite};
use serde_json::{Value, json};
use sha2::{Digest, Sha512};

#[path = "../tests/support/scripted_rng.rs"]
mod scripted_rng;
use scripted_rng::ScriptedRng;

/// A DNS query for `www.example. A`.
const QUERY: &[u8] = b"\0\0\x01\x20\0\x01\0\0\0\0\0\0\x03www\x07example\0\0\x01\0\x01";
/// The DNS reply to `QUERY`.
const REPLY: &[u8] = b"\0\0\x81\xa0\0\x01\0\x01\0\0\0\0\x03www\x07example\0\0\x01\0\x01\
    \xc0\x0c\0\x01\0\x01\0\0\x01\x2c\0\x04\xc0\0\x02\x01";

fn hex(bytes: &[u8]) -> String {
    HEXLOWER.encode(bytes)
}

/// Returns 128 bytes that look random but depend only on `label`.
fn pseudorandom(label: &str) -> Vec<u8> {
    [Sha512::digest(label), Sha512::digest(format!("{label}+"))].concat()
}

/// Prefixes `bytes` with their 16-bit length.
fn vector(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// Returns `bytes` with one bit flipped in the byte at index `at`.
fn flipped(bytes: &[u8], at: usize) -> Vec<u8> {
    [&bytes[..at], &[bytes[at] ^ 1], &bytes[at + 1..]].concat()
}

/// Returns the test vector of one query and its reply.
fn exchange(key: &KeyPair, label: &str, query_padding: Padding, reply_padding: Padding) -> Value {
    let [mut client, mut target] =
        ["client", "target"].map(|side| ScriptedRng::new(pseudorandom(&format!("{label} {side}"))));
    let query = Plaintext::new(QUERY, query_padding).unwrap();
    let reply = Plaintext::new(REPLY, reply_padding).unwrap();
    let (sealed_query, _) = key.config().seal(query.clone(), &mut client).unwrap();
    let (_, sealer) = key.open(&SealedQuery::decode(&sealed_query).unwrap()).unwrap();
    let sealed_reply = sealer.seal(&reply, &mut target).unwrap();
    json!({
        "query": hex(QUERY), "query_padding": query.padding_length(),
        "ephemeral_seed": hex(client.used()), "sealed_query": hex(&sealed_query),
        "reply": hex(REPLY), "reply_padding": reply.padding_length(),
        "reply_nonce": hex(target.used()), "sealed_reply": hex(&sealed_reply),
    })
}

fn seed_and_key(suite: Suite) -> (Vec<u8>, KeyPair) {
    let seed = pseudorandom(suite.name())[..KeyPair::SEED_LENGTH].to_vec();
    let key = KeyPair::derive(suite, &seed);
    (seed, key)
}

fn suite_vectors(suite: Suite) -> Value {
    let (seed, key) = seed_and_key(suite);
    let [kem, kdf, aead] = suite.ids();
    json!({
        "suite": suite.name(), "kem_id": kem, "kdf_id": kdf, "aead_id": aead,
        "key_seed": hex(&seed), "key_id": hex(key.config().key_id()),
        "config_list": hex(&ConfigList::from_iter([key.config().clone()]).encode().unwrap()),
        "exchanges": [
            exchange(&key, &format!("{suite} bare"), Padding::Exactly(0), Padding::Exactly(0)),
            exchange(&key, &format!("{suite} padded"), Padding::QUERY, Padding::REPLY),
        ],
    })
}

/// Seals `plaintext` with HPKE directly, because the library does not seal a malformed one.
fn seal_raw(key: &KeyPair, plaintext: &[u8]) -> Vec<u8> {
    let public =
        <X25519HkdfSha256 as Kem>::PublicKey::from_bytes(key.config().public_key()).unwrap();
    let header = [&[1], &vector(key.config().key_id())[..]].concat();
    let rng = &mut ScriptedRng::new(pseudorandom(&hex(plaintext)));
    let (enc, sealed) = hpke::single_shot_seal_with_rng::<AesGcm128, HkdfSha256, X25519HkdfSha256>(
        &OpModeS::Base,
        &public,
        b"odoh query",
        plaintext,
        &header,
        rng,
    )
    .unwrap();
    [header, vector(&[&enc.to_bytes()[..], &sealed].concat())].concat()
}

/// Converts cases of a description, an input and the expected result to JSON.
fn cases<const N: usize>(cases: [(&str, Vec<u8>, &str); N]) -> Value {
    cases
        .into_iter()
        .map(|(why, bytes, result)| json!({ "why": why, "bytes": hex(&bytes), "result": result }))
        .collect()
}

fn main() {
    let suites: Vec<_> = Suite::ALL.iter().copied().map(suite_vectors).collect();
    // The invalid messages are altered copies of the first X25519 exchange. In its query, the key
    // ID starts at byte 3, the length of the ciphertext at 35, and the encapsulated key at 37.
    let (_, key) = seed_and_key(Suite::X25519);
    let first = |field: &str| {
        HEXLOWER.decode(suites[0]["exchanges"][0][field].as_str().unwrap().as_bytes()).unwrap()
    };
    let query = first("sealed_query");
    let reply = first("sealed_reply");
    let config = |version: u8, ids: [u8; 3], key: &[u8]| {
        [
            &[0, version][..],
            &vector(&[&[0, ids[0], 0, ids[1], 0, ids[2]][..], &vector(key)].concat()),
        ]
        .concat()
    };
    let public = key.config().public_key();
    let good = config(1, [0x20, 1, 1], public);
    let before_good = |entry: Vec<u8>| vector(&[entry, good.clone()].concat());
    let document = json!({
        "version": 1,
        "config_lists": cases([
            ("an unknown version is skipped", before_good(b"\xff\x06\0\x03abc".into()), "1"),
            ("an unknown KEM is skipped", before_good(config(1, [0x21, 1, 1], &[7; 56])), "1"),
            ("an unknown KDF is skipped", before_good(config(1, [0x20, 0x10, 1], public)), "1"),
            ("an unknown AEAD is skipped", before_good(config(1, [0x20, 1, 0x77], public)), "1"),
            ("a key of the wrong length is skipped", before_good(config(1, [0x20, 1, 1], &[7; 31])), "1"),
            ("no entry is usable", vector(&config(2, [0x20, 1, 1], public)), "0"),
            ("the list is empty", vector(&[]), "malformed"),
            ("the last entry is cut short", vector(&good[..good.len() - 1]), "malformed"),
            ("a byte follows the list", [vector(&good), vec![0]].concat(), "malformed"),
        ]),
        "invalid_queries": cases([
            ("it has a reply's type", [&[2], &query[1..]].concat(), "malformed"),
            ("it is cut short", query[..query.len() - 1].into(), "malformed"),
            ("a byte follows it", [&query[..], &[0]].concat(), "malformed"),
            ("the encrypted message is empty", [&query[..35], &[0, 0]].concat(), "malformed"),
            ("the key ID is another", flipped(&query, 3), "unknown_key"),
            ("it is shorter than an encapsulated key", [&query[..35], &vector(&[9; 31])].concat(), "undecryptable"),
            ("the encapsulated key is zero", [&query[..37], &[0; 32], &query[69..]].concat(), "undecryptable"),
            ("the tag is wrong", flipped(&query, query.len() - 1), "undecryptable"),
            ("the padding is not zero", seal_raw(&key, &[vector(QUERY), vector(&[0, 1])].concat()), "undecryptable"),
            ("the DNS message is empty", seal_raw(&key, &[0; 4]), "undecryptable"),
            ("a byte follows the padding", seal_raw(&key, &[vector(QUERY), vec![0; 3]].concat()), "undecryptable"),
        ]),
        "invalid_replies": cases([
            ("it is the query, sent back", query.clone(), "malformed"),
            ("it is cut short", reply[..reply.len() - 1].into(), "malformed"),
            ("the nonce is another", flipped(&reply, 3), "undecryptable"),
            ("the nonce is too short", [&[2], &vector(&reply[3..15])[..], &reply[19..]].concat(), "undecryptable"),
            ("the tag is wrong", flipped(&reply, reply.len() - 1), "undecryptable"),
            (
                "it answers another query",
                HEXLOWER.decode(suites[0]["exchanges"][1]["sealed_reply"].as_str().unwrap().as_bytes()).unwrap(),
                "undecryptable",
            ),
        ]),
        "suites": suites,
    });
    println!("{document:#}");
}
