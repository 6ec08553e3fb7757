//! Bearer tokens for private relays.

use std::sync::Arc;

use bytes::Bytes;
use data_encoding::BASE64URL_NOPAD;
use http::StatusCode;
use odoh_testnet::Respond;
use odoh_transport::server::{Request, response};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::rig::*;

fn tokens_seen(relay: &Relay) -> Vec<Option<String>> {
    let token = |headers: &http::HeaderMap| {
        headers.get("authorization").map(|value| value.to_str().unwrap().to_owned())
    };
    let mut tokens: Vec<_> =
        relay.state.lock().seen.iter().map(|seen| token(&seen.headers)).collect();
    tokens.dedup();
    tokens
}

#[tokio::test]
async fn a_token_goes_to_the_first_hop_only_and_a_rejected_one_is_read_again() {
    let mut rig = Rig::new();
    let target = rig.target();
    let private = rig.relay();
    let public = rig.relay();
    rig.site.write("token", "\u{feff}old\r\n");
    let client = rig.client(
        "privacy.hops = 2",
        &[private.entry() + "token_file = 'token'\n", public.entry(), target.entry()],
    );
    assert_eq!(client.ask("www.example").await, ANSWERED);

    rig.site.write("token", "new");
    private.state.lock().interceptor = Some(Box::new(|request| {
        let mut refusal = response(StatusCode::UNAUTHORIZED, None, Bytes::new());
        refusal
            .headers_mut()
            .insert("proxy-status", "r; error=http_request_denied".parse().unwrap());
        (request.headers()["authorization"] != "Bearer new").then_some(refusal)
    }));
    assert_eq!(client.ask("other.example").await, ANSWERED);
    assert_eq!(tokens_seen(&private), [Some("Bearer old".into()), Some("Bearer new".into())]);
    assert_eq!(tokens_seen(&public), [None]);
    assert!(
        target
            .state
            .lock()
            .queries
            .iter()
            .all(|query| !query.headers.contains_key("authorization"))
    );
}

#[tokio::test]
async fn the_token_api_is_logged_in_to_once_and_then_refreshed_with_the_first_refresh_token() {
    let (rig, relay, target) = Rig::simple();
    let calls = Arc::new(Mutex::new(Vec::new()));
    let record = calls.clone();
    let server = rig.site.serve(
        "auth.example",
        Respond(move |request: Request, _| {
            let mut calls = record.lock();
            calls.push((
                request.uri().path().to_owned(),
                serde_json::from_slice::<Value>(request.body()).unwrap(),
            ));
            let jwt = format!(
                "h.{}.{}",
                BASE64URL_NOPAD.encode(br#"{"iat":100,"exp":101}"#),
                calls.len()
            );
            let reply =
                json!({ "token": { "id": jwt, "refresh": (calls.len() == 1).then_some("first") } });
            std::future::ready(response(StatusCode::OK, None, reply.to_string().into()))
        }),
    );
    rig.site.write("password", "secret\n");
    let api = format!(
        "token_api = {{ url = 'https://{server}/v1.0', client_id = 'app', username = 'me', password_file = 'password' }}\n"
    );
    let client = rig.client("", &[relay.entry() + &api, target.entry()]);
    for number in 0..3 {
        assert_eq!(client.ask(&format!("n{number}.example")).await, ANSWERED);
        tokio::time::sleep(std::time::Duration::from_millis(1_100)).await;
    }
    let login = (
        "/v1.0/tokens".to_owned(),
        json!({ "auth": { "username": "me", "password": "secret" }, "client_id": "app" }),
    );
    let refresh =
        ("/v1.0/refresh".to_owned(), json!({ "refresh_token": "first", "client_id": "app" }));
    assert_eq!(calls.lock()[..3], [login, refresh.clone(), refresh]);
    assert!(tokens_seen(&relay).len() >= 3);
}
