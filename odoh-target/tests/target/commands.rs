//! The `trace`, `check` and `explain` subcommands, and the dashboard.

use odoh_testnet::{Process, Site};

use crate::{Fixture, PROGRAM};

#[tokio::test(flavor = "multi_thread")]
async fn trace_prints_the_steps_and_the_verdict() {
    let fixture = Fixture::new();
    let (code, text) = Process::run(PROGRAM, &fixture.config, &["trace", "www.a.example"]);
    assert!(
        code == 0
            && text.contains("for a.example. DNSKEY: NOERROR")
            && text.contains("IN A 192.0.2.1"),
        "{text}"
    );
    let (code, text) = Process::run(PROGRAM, &fixture.config, &["trace", "bad.a.example", "a"]);
    assert!(
        code == 1 && text.contains("bad.a.example. A is bogus: a signature does not verify"),
        "{text}"
    );
}

#[test]
fn check_passes_the_example_and_names_the_line_and_key_of_a_mistake() {
    let site = Site::new(&["target.example", "other.example"]);
    std::fs::copy(site.path("target.example.pem"), site.path("fullchain.pem")).unwrap();
    std::fs::copy(site.path("target.example.key"), site.path("key.pem")).unwrap();
    site.write("short.ds", "; root\n. DS 20326 8 2 E06D");
    let example = include_str!("../../../configs/target.toml");
    let check = |text: &str| Process::run(PROGRAM, &site.write("target.toml", text), &["check"]);
    assert_eq!(check(example).0, 0, "{}", check(example).1);
    for (good, bad, expected) in [
        (
            "prefetch = true",
            "prefech = true",
            "cache.prefech: unknown field `prefech` (did you mean cache.prefetch?), expected one of",
        ),
        (
            "size = \"32MiB\"",
            "size = 32",
            "cache.size: expected a size such as \"32MiB\", and found 32",
        ),
        ("ipv4 = true", "ipv4 = yes", "ipv4: "),
        ("dns = []", "dns = [\"localhost\"]", "listen.dns[0]: expected an address with its port"),
        ("block = []", "block = [\"missing\"]", "filter.block[0]: "),
        (
            "key = \"key.pem\"",
            "key = \"other.example.key\"",
            "is not the one of the first certificate",
        ),
        (
            "insecure_zones = []",
            "trust_anchors = [\"short.ds\"]",
            "short.ds: line 2: expected a digest of 32 bytes",
        ),
        (
            "rotate_every = \"24h\"",
            "rotate_every = \"1s\"",
            "keys.rotate_every: expected whole seconds",
        ),
        (
            "suites = [\"x25519\"]",
            "suites = [\"x448\"]",
            "keys.suites[0]: unknown suite, expected one of",
        ),
        ("suites = [\"x25519\"]", "seed_file = \"short.ds\"", "expected at least 32 secret bytes"),
        ("[limits]", "[privacy]", "privacy: unknown field"),
    ] {
        let line = 1 + example[..example.find(&format!("\n{good}")).unwrap() + 1].lines().count();
        let (code, text) = check(&example.replacen(&format!("\n{good}"), &format!("\n{bad}"), 1));
        assert!(
            code == 1
                && text.contains(&format!("target.toml, line {line}: "))
                && text.contains(expected),
            "{text}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn explain_names_the_rule_and_the_status_holds_no_query() {
    let fixture = Fixture::new();
    for (name, expected) in [
        ("ads.a.example", "blocked, line 1: exactly ads.a.example."),
        ("www.a.example", "starts at the stub zone a.example."),
        ("other.example", "starts at the root."),
    ] {
        let (code, text) = fixture.run(&["explain", name]);
        assert!(code == 0 && text.contains(expected), "{text}");
    }
    let target = fixture.start();
    target.plain("ads.a.example").await;
    let get = |path: &str| crate::plain_http(target.admin, &format!("GET {path}"), &[], "");
    let status: serde_json::Value = serde_json::from_str(&get("/api/status").1).unwrap();
    assert!(
        status["role"] == "target"
            && status["totals"]["blocked"] == 1
            && !status.to_string().contains("ads.a.example")
    );
    assert_eq!(
        [get("/").0, get("/api/explain?name=a.example").0, get("/api/recent").0],
        [200, 200, 404]
    );
}
