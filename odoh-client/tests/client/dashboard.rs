//! The admin listener's API, and who may use it.

use odoh_testnet::plain_http;
use serde_json::{Value, json};

use crate::rig::*;

const ADMIN: &str = "listen.admin = ['127.0.0.1:0']\nfilter.block = ['ads']\n";
const BLOCKED: &str = "NXDOMAIN EDE 15";

fn call(client: &TestClient, request: &str, body: Value) -> (u16, Value) {
    let (status, text) =
        plain_http(client.running.listeners.admin[0], request, &[], &body.to_string());
    (status, serde_json::from_str(&text).unwrap())
}

fn get(client: &TestClient, path: &str) -> Value {
    call(client, &format!("GET /api/{path}"), Value::Null).1
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_is_explained_allowed_across_restarts_and_blocked_again() {
    let (rig, relay, target) = Rig::simple();
    rig.site.write("ads", "ads.example\nother.example");
    let start = || rig.client(ADMIN, &[relay.entry(), target.entry()]);
    let client = start();
    assert_eq!(get(&client, "explain?name=ads.example")["outcome"], "blocked");
    for name in ["*.example", "/./", ".", "<b>"] {
        assert_eq!(call(&client, "POST /api/allowed", json!({ "name": name })).0, 400, "{name}");
    }
    assert_eq!(
        call(&client, "POST /api/allowed", json!({ "name": "Ads.Example." })).1["allowed"],
        json!(["ads.example"])
    );
    assert_eq!(
        [client.ask("x.ads.example").await, client.ask("other.example").await],
        [ANSWERED, BLOCKED]
    );

    let client = start();
    assert_eq!(client.ask("ads.example").await, ANSWERED);
    assert!(
        get(&client, "explain?name=ads.example")["reasons"][0]
            .as_str()
            .unwrap()
            .contains("your rule `allow ads.example`")
    );
    call(&client, "DELETE /api/allowed?name=ads.example", Value::Null);
    assert_eq!([client.ask("ads.example").await, start().ask("ads.example").await], [BLOCKED; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_names_in_allowed_json_move_to_rules_json() {
    let (rig, relay, target) = Rig::simple();
    rig.site.write("ads", "ads.example");
    std::fs::create_dir(rig.site.path("state")).unwrap();
    rig.site.write("state/allowed.json", include_str!("../state-v1/allowed.json"));
    let start = || rig.client(ADMIN, &[relay.entry(), target.entry()]);
    call(&start(), "POST /api/blocked", json!({ "name": "www.example" }));
    assert!(!rig.site.path("state/allowed.json").exists());
    let client = start();
    assert_eq!(
        [client.ask("ads.example").await, client.ask("www.example").await],
        [ANSWERED, BLOCKED]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn pause_flush_recent_queries_and_the_status_do_what_they_say() {
    let (rig, relay, target) = Rig::simple();
    rig.site.write("ads", "ads.example");
    let client = rig.client(ADMIN, &[relay.entry(), target.entry()]);
    for _ in 0..2 {
        client.ask("www.example").await;
    }
    assert_eq!(get(&client, "recent"), json!({ "queries": null }));
    call(&client, "POST /api/recent", json!({ "keep": true }));
    call(&client, "POST /api/flush", Value::Null);
    assert_eq!((client.ask("www.example").await.as_str(), target.queries()), (ANSWERED, 2));
    assert_eq!(call(&client, "POST /api/pause", json!({ "minutes": -1 })).0, 400);
    for (minutes, expected) in [(5, ANSWERED), (0, BLOCKED)] {
        call(&client, "POST /api/pause", json!({ "minutes": minutes }));
        assert_eq!(client.ask("ads.example").await, expected);
    }
    let recent = get(&client, "recent")["queries"].clone();
    let status = get(&client, "status");
    assert_eq!(
        json!([recent[0]["source"], recent[2]["name"], recent[3]]),
        json!(["blocked", "www.example.", null])
    );
    let totals = ["queries", "cache_hits", "blocked", "failures"]
        .map(|total| status["totals"][total].clone());
    assert_eq!(totals, [5, 1, 1, 0]);
    assert!(
        status["relays"][0]["health"] == "up" && status["targets"][0]["latency_ms"].is_number(),
        "{status}"
    );
    call(&client, "POST /api/recent", json!({ "keep": false }));
    call(&client, "POST /api/recent", json!({ "keep": true }));
    assert_eq!(get(&client, "recent")["queries"], json!([]));

    relay.set(Link::Cut);
    client.ask("new.example").await;
    assert_eq!(get(&client, "status")["relays"][0]["health"], "down");
}

#[tokio::test(flavor = "multi_thread")]
async fn other_sites_and_other_machines_are_kept_out() {
    let (rig, relay, target) = Rig::simple();
    rig.site.write("tokens", "sesame");
    let both = "listen.admin = ['127.0.0.1:0', '0.0.0.0:0']\nadmin.hosts = ['dns.lan']\n";
    let [open, locked] = ["", "admin.token_file = 'tokens'"]
        .map(|token| rig.client(&format!("{both}{token}"), &[relay.entry(), target.entry()]));
    let [local, remote, local_locked, remote_locked] =
        [(&open, 0), (&open, 1), (&locked, 0), (&locked, 1)].map(|(client, index)| {
            ([127, 0, 0, 1], client.running.listeners.admin[index].port()).into()
        });
    let bearer = "Authorization: Bearer sesame";
    let basic = "Authorization: Basic bWU6c2VzYW1l";
    for (address, request, headers, expected) in [
        (local, "GET /", &[][..], 200),
        (local, "GET /", &["Host: localhost:1", "Sec-Fetch-Site: cross-site"], 200),
        (local, "POST /api/flush", &["Host: dns.lan", "Origin: https://dns.lan"], 200),
        (local, "GET /api/flush", &[], 404),
        (local, "GET /api/status", &["Host: evil.example"], 403),
        (local, "GET /api/status", &["Host: 127.0.0.1.evil.example"], 403),
        (local, "GET /api/status", &["Sec-Fetch-Site: cross-site"], 403),
        (local, "POST /api/flush", &["Origin: http://evil.example"], 403),
        (local, "POST /api/flush", &["Origin: http://127.0.0.1:1"], 403),
        (local, "POST /api/flush", &["Origin: null"], 403),
        (remote, "GET /", &[], 403),
        (remote, "GET /api/status", &[bearer], 403),
        (remote, "GET /metrics", &["Host: any.example"], 200),
        (local_locked, "GET /api/status", &[], 401),
        (remote_locked, "GET /dashboard.js", &[], 401),
        (remote_locked, "GET /api/status", &["Authorization: Bearer sesam"], 401),
        (remote_locked, "GET /api/status", &[bearer], 200),
        (remote_locked, "GET /", &[basic], 200),
        (remote_locked, "POST /api/flush", &[basic, "Origin: http://evil.example"], 403),
        (remote_locked, "GET /healthz", &[], 200),
    ] {
        assert_eq!(
            plain_http(address, request, headers, "").0,
            expected,
            "{address} {request} {headers:?}"
        );
    }
    rig.site.write("tokens", "another");
    let config =
        rig.config(&format!("{both}admin.token_file = 'tokens'"), &[relay.entry(), target.entry()]);
    locked
        .running
        .reload(&odoh_daemon::ConfigFile::new(&rig.site.path("client.toml"), &config))
        .unwrap();
    assert_eq!(plain_http(remote_locked, "GET /api/status", &[bearer], "").0, 401);
}
