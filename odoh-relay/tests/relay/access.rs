//! Access control: private relays, and the relay's own token for a private target.

use std::time::{Duration, SystemTime};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
};
use data_encoding::BASE64URL_NOPAD;
use serde_json::{Value, json};

use super::*;

/// Posts a query with an `Authorization` header, unless it is empty, and returns the status.
async fn status(fixture: &Fixture, relay: &RunningRelay, target: &str, authorization: &str) -> u16 {
    let mut fetch = relay.post(&proxy_uri(target));
    if !authorization.is_empty() {
        fetch.headers.insert(http::header::AUTHORIZATION, authorization.parse().unwrap());
    }
    let response = fixture.send(&fetch).await;
    assert!(response.status() == 200 || outcome(&response).ends_with("error=http_request_denied"));
    response.status().as_u16()
}

#[tokio::test]
async fn a_listed_network_or_a_static_token_is_admitted() {
    let fixture = Fixture::new();
    let (target, seen) = fixture.target(|_| sealed_reply());
    fixture.site.write("tokens", "# the family\r\nfirst\r\n\r\nsecond\r\n");
    let private = "access = { networks = ['10.0.0.0/8'], token_file = 'tokens' }";
    for (access, authorization, expected) in [
        ("access.networks = ['127.0.0.0/8']", "", 200),
        ("access.networks = ['10.0.0.0/8']", "", 403),
        (private, "Bearer first", 200),
        (private, "bearer second", 200),
        (private, "Bearer firs", 401),
        (private, "Basic first", 401),
        (private, "", 401),
    ] {
        let relay = fixture.relay(&(allowing(&[&target]) + access));
        assert_eq!(
            status(&fixture, &relay, &target, authorization).await,
            expected,
            "{access} {authorization}"
        );
        let keys = fixture
            .send(&Fetch::get(relay.url(&format!("/?targethost={target}&targetpath=/odohconfigs"))))
            .await;
        assert_eq!(
            [401, 403].contains(&keys.status().as_u16()),
            access != "access.networks = ['127.0.0.0/8']"
        );
    }
    assert!(
        seen.lock()
            .unwrap()
            .iter()
            .all(|(request, _)| !request.headers().contains_key("authorization"))
    );
}

/// Returns a bearer JWT with valid claims, overridden by those in `change`. A null removes a claim.
fn jwt(algorithm: &str, key_id: &str, change: Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let mut claims =
        json!({ "iss": "https://auth.example", "aud": ["app"], "nbf": now, "exp": now + 600 });
    claims.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
    claims.as_object_mut().unwrap().retain(|_, claim| !claim.is_null());
    let parts = [json!({ "alg": algorithm, "kid": key_id }), claims]
        .map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes()));
    format!(
        "Bearer {}.{}",
        parts.join("."),
        BASE64URL_NOPAD.encode(&sign(parts.join(".").as_bytes()))
    )
}

#[tokio::test]
async fn a_jwt_must_be_signed_unexpired_and_for_this_audience_and_the_key_set_is_refreshed() {
    let fixture = Fixture::new();
    let ed25519 = Ed25519KeyPair::generate().unwrap();
    let p256 = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let base64 = |bytes: &[u8]| BASE64URL_NOPAD.encode(bytes);
    let point = p256.public_key().as_ref();
    let published = Arc::new(Mutex::new(vec![
        // A key of an unknown type must not make the others unusable.
        json!({ "kty": "novel", "kid": "new" }),
        json!({ "kty": "EC", "crv": "P-256", "kid": "p256", "x": base64(&point[1..33]), "y": base64(&point[33..]) }),
        json!({ "kty": "OKP", "crv": "Ed25519", "kid": "ed25519", "x": base64(ed25519.public_key().as_ref()) }),
    ]));
    let keys = published.clone();
    let (issuer, _) = fixture.target(move |_| {
        response(StatusCode::OK, None, json!({ "keys": *keys.lock().unwrap() }).to_string().into())
    });
    let (target, _) = fixture.target(|_| sealed_reply());
    let relay = fixture.relay(&format!(
        "{}outbound.hosts.'target.example' = ['127.0.0.1']\n[access.jwt]\njwks_url = 'https://{issuer}/jwks'\n\
         issuer = 'https://auth.example'\naudiences = ['app']\nrefresh_every = '200ms'",
        allowing(&[&target])
    ));
    let status_becomes = async |expected: u16, token: &str| {
        for _ in 0..200 {
            if status(&fixture, &relay, &target, token).await == expected {
                return true;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        false
    };
    let ed25519_token =
        |change| jwt("EdDSA", "ed25519", change, |signed| ed25519.sign(signed).as_ref().into());
    let p256_token = jwt("ES256", "p256", json!({}), |signed| {
        p256.sign(&SystemRandom::new(), signed).unwrap().as_ref().into()
    });
    assert!(
        status_becomes(200, &ed25519_token(json!({}))).await
            && status_becomes(200, &p256_token).await
    );
    // For the algorithm-confusion attack, which uses the public key as an HMAC secret.
    let hmac =
        aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, ed25519.public_key().as_ref());
    for bad in [
        ed25519_token(json!({ "exp": 1_000 })),
        ed25519_token(json!({ "exp": null })),
        ed25519_token(json!({ "nbf": 99_999_999_999_u64 })),
        ed25519_token(json!({ "aud": ["other"] })),
        ed25519_token(json!({ "aud": null })),
        ed25519_token(json!({ "iss": "https://other.example" })),
        jwt("EdDSA", "ed25519", json!({}), |signed| {
            Ed25519KeyPair::generate().unwrap().sign(signed).as_ref().into()
        }),
        jwt("none", "ed25519", json!({}), |_| Vec::new()),
        jwt("HS256", "ed25519", json!({}), |signed| {
            aws_lc_rs::hmac::sign(&hmac, signed).as_ref().into()
        }),
    ] {
        assert_eq!(status(&fixture, &relay, &target, &bad).await, 401, "{bad}");
    }
    // The issuer withdraws its Ed25519 key.
    published.lock().unwrap().pop();
    assert!(
        status_becomes(401, &ed25519_token(json!({}))).await
            && status_becomes(200, &p256_token).await
    );
}

#[tokio::test]
async fn a_private_target_gets_the_relays_token_and_no_other_target_does() {
    let fixture = Fixture::new();
    let (target, seen) = fixture.target(|request| match request.headers().get("authorization") {
        Some(token) if token == "Bearer ours" => sealed_reply(),
        _ => {
            let mut refusal = response(StatusCode::UNAUTHORIZED, None, Bytes::new());
            refusal.headers_mut().insert("www-authenticate", "Bearer".parse().unwrap());
            refusal
        }
    });
    fixture.site.write("token", "# from the target's operator\r\nours\r\n");
    for (host, expected) in [
        ("target.example", "200 received-status=200"),
        ("other.example", "502 error=proxy_configuration_error"),
    ] {
        let tokens = format!("targets.token_files = {{ '{host}' = 'token' }}");
        assert_eq!(
            fixture.ask(&fixture.relay(&(allowing(&[&target]) + &tokens)), &target).await,
            expected
        );
    }
    let (second_request, _) = &seen.lock().unwrap()[1];
    assert!(!second_request.headers().contains_key("authorization"));
}
