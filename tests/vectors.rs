//! Replays this project's test vectors, and on request those of Cloudflare's `odoh-rs`.

#![cfg(test)]

use data_encoding::HEXLOWER;
use odoh::{
    ConfigList, KeyPair, OpenError, Padding, Plaintext, ReplyOpener, SealedQuery, SealedReply,
    Suite,
};
use serde_json::Value;

#[path = "support/scripted_rng.rs"]
mod scripted_rng;
use scripted_rng::ScriptedRng;

fn our_vectors() -> Value {
    serde_json::from_str(include_str!("../test-vectors/vectors.json")).unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    HEXLOWER.decode(value.as_str().unwrap().as_bytes()).unwrap()
}

/// Returns the items of an array. It must not be empty, so that no loop passes by checking nothing.
fn items(value: &Value) -> &[Value] {
    value.as_array().filter(|all| !all.is_empty()).unwrap()
}

fn plaintext(message: &Value, padding: &Value) -> Plaintext {
    Plaintext::new(&bytes(message), Padding::Exactly(padding.as_u64().unwrap() as u16)).unwrap()
}

/// Derives a vector's key from its seed, and checks the key's ID and config list.
fn derive_key(vector: &Value, seed_field: &str, list_field: &str) -> KeyPair {
    let ids = ["kem_id", "kdf_id", "aead_id"].map(|id| vector[id].as_u64().unwrap() as u16);
    let key = KeyPair::derive(Suite::from_ids(ids).unwrap(), &bytes(&vector[seed_field]));
    let published = ConfigList::from_iter([key.config().clone()]);
    assert_eq!(key.config().key_id(), bytes(&vector["key_id"]));
    assert_eq!(published.encode().unwrap(), bytes(&vector[list_field]));
    assert_eq!(ConfigList::decode(&bytes(&vector[list_field])).unwrap(), published);
    key
}

/// Checks that the query opens, and that sealing the reply with the vector's nonce gives its bytes.
fn check_target(
    key: &KeyPair,
    query: &Plaintext,
    sealed_query: &[u8],
    reply: &Plaintext,
    sealed_reply: &[u8],
) {
    let (opened, sealer) = key.open(&SealedQuery::decode(sealed_query).unwrap()).unwrap();
    assert_eq!(opened.dns_message(), query.dns_message());
    assert_eq!(opened.padding_length(), query.padding_length());
    // The nonce follows the type byte and a length field.
    let nonce = &mut ScriptedRng::new(sealed_reply[3..].into());
    assert_eq!(sealer.seal(reply, nonce).unwrap(), sealed_reply);
}

/// Checks that sealing the query with the vector's randomness gives its bytes.
fn seal(key: &KeyPair, exchange: &Value) -> ReplyOpener {
    let mut rng = ScriptedRng::new(bytes(&exchange["ephemeral_seed"]));
    let query = plaintext(&exchange["query"], &exchange["query_padding"]);
    let (sealed, opener) = key.config().seal(query, &mut rng).unwrap();
    assert_eq!(sealed, bytes(&exchange["sealed_query"]));
    assert_eq!(rng.used(), bytes(&exchange["ephemeral_seed"]));
    opener
}

#[test]
fn every_suite_gives_its_vectors_byte_for_byte() {
    let vectors = our_vectors();
    assert_eq!(items(&vectors["suites"]).len(), Suite::ALL.len());
    for vector in items(&vectors["suites"]) {
        let key = derive_key(vector, "key_seed", "config_list");
        for exchange in items(&vector["exchanges"]) {
            let [query, reply] = ["query", "reply"]
                .map(|part| plaintext(&exchange[part], &exchange[format!("{part}_padding")]));
            let sealed_reply = bytes(&exchange["sealed_reply"]);
            check_target(&key, &query, &bytes(&exchange["sealed_query"]), &reply, &sealed_reply);
            let opened =
                seal(&key, exchange).open(&SealedReply::decode(&sealed_reply).unwrap()).unwrap();
            assert_eq!(opened.dns_message(), reply.dns_message());
        }
    }
}

#[test]
fn invalid_input_gets_its_error() {
    let vectors = our_vectors();
    let key = derive_key(&vectors["suites"][0], "key_seed", "config_list");
    let error_name = |error| {
        if error == OpenError::UnknownKey {
            "unknown_key".to_owned()
        } else {
            "undecryptable".into()
        }
    };
    let check = |kind: &str, outcome: &dyn Fn(&[u8]) -> Option<String>| {
        for case in items(&vectors[kind]) {
            assert_eq!(
                outcome(&bytes(&case["bytes"])).unwrap_or("malformed".into()),
                case["result"],
                "{}",
                case["why"]
            );
        }
    };
    check("config_lists", &|list| Some(ConfigList::decode(list).ok()?.configs().len().to_string()));
    check("invalid_queries", &|query| {
        Some(error_name(key.open(&SealedQuery::decode(query).ok()?).unwrap_err()))
    });
    let opener = || seal(&key, &vectors["suites"][0]["exchanges"][0]);
    check("invalid_replies", &|reply| {
        Some(error_name(opener().open(&SealedReply::decode(reply).ok()?).unwrap_err()))
    });
}

#[test]
#[ignore = "needs odoh-rs's test-vectors.json, at the path in ODOH_RS_VECTORS"]
fn cloudflares_vectors() {
    let text = std::fs::read_to_string(std::env::var("ODOH_RS_VECTORS").unwrap()).unwrap();
    for vector in items(&serde_json::from_str(&text).unwrap()) {
        let key = derive_key(vector, "public_key_seed", "odohconfigs");
        for exchange in items(&vector["transactions"]) {
            let [query, reply] = ["query", "response"]
                .map(|part| plaintext(&exchange[part], &exchange[format!("{part}PaddingLength")]));
            check_target(
                &key,
                &query,
                &bytes(&exchange["obliviousQuery"]),
                &reply,
                &bytes(&exchange["obliviousResponse"]),
            );
        }
    }
}
