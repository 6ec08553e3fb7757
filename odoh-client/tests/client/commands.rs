//! The commands, run as the real program.

use odoh_testnet::{Process, Site};
use serde_json::{Value, json};

use crate::rig::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_odoh-client");

#[test]
fn check_passes_the_example_and_the_defaults_and_names_a_mistake() {
    let site = Site::new(&[]);
    let check = |text: &str| Process::run(PROGRAM, &site.write("client.toml", text), &["check"]);
    assert_eq!([check(include_str!("../../../configs/client.toml")).0, check("").0], [0, 0]);
    for (text, expected) in [
        (
            "[[relays]]\nurl = 'http://r.example'",
            "line 2: relays[0].url: expected a URL that starts with https://",
        ),
        (
            "[[targets]]\nurl = 'https://t.example'\nsuite = 'rot13'",
            "line 3: targets[0].suite: unknown suite, expected one of",
        ),
        ("[privacy]\nkey_fech = 'relay'", "line 2: privacy.key_fech: unknown field"),
        ("\nprivacy.hops = 0", "line 2: privacy.hops: expected a number from 1 to 3"),
        (
            "outbound.bootstrap = ['127.0.0.1']",
            "line 1: outbound.bootstrap: expected another resolver",
        ),
        ("[resolver]", "line 1: resolver: unknown field"),
    ] {
        let (code, printed) = check(text);
        assert!(code == 1 && printed.contains(expected), "{printed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn query_prints_in_three_forms_and_has_exit_codes() {
    let (rig, relay, target) = Rig::simple();
    let config = rig.site.write("client.toml", rig.config("", &[]));
    let path = [
        format!("--relay=https://{}{{?targethost,targetpath}}", relay.authority),
        format!("--target=https://{}/q", target.authority),
    ];
    let query = |words: &[&str]| {
        Process::run(
            PROGRAM,
            &config,
            &[&["query", &path[0], &path[1], "--log-level=error"], words].concat(),
        )
    };

    assert_eq!(query(&["www.example", "--short"]), (0, "192.0.2.1\n".into()));
    let (_, text) = query(&["www.example", "a", "--dnssec"]);
    assert!(
        text.contains("www.example. 60 IN A 192.0.2.1")
            && text.contains(&format!("{} -> {}", relay.authority, target.authority)),
        "{text}"
    );
    let report: Value = serde_json::from_str(&query(&["www.example", "--json"]).1).unwrap();
    assert_eq!(
        report["answer"],
        json!([{ "name": "www.example.", "type": "A", "ttl": 60, "data": "192.0.2.1" }])
    );
    assert_eq!((&report["ad"], &report["route"]["key"]), (&json!(true), &json!("confirmed")));
    assert_eq!((query(&["printer"]).0, target.queries()), (3, 3));
    target.state.lock().alter = Some(|reply| reply.rcode = odoh_wire::Rcode::SERVFAIL);
    assert_eq!(query(&["www.example"]).0, 4);
    relay.set(Link::Cut);
    assert_eq!(query(&["www.example"]).0, 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_reports_each_party_and_a_fix_for_each_problem() {
    let mut rig = Rig::new();
    let honest = rig.target();
    let tracking = rig.target();
    let relay = rig.relay();
    let misnamed = rig.relay();
    tracking.state.lock().gives_unique_keys = true;
    let entries = [
        relay.entry(),
        misnamed.entry().replace("two.", "three."),
        honest.entry(),
        tracking.entry(),
    ];
    let config = rig.site.write("client.toml", rig.config("", &entries));
    let (code, text) = Process::run(PROGRAM, &config, &["doctor"]);
    let row = |start: &str| {
        text.lines()
            .find(|line| line.starts_with(start))
            .unwrap()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(code, 0, "{text}");
    assert!(
        row(&relay.authority).contains("yes valid yes")
            && row("three.example").contains("yes INVALID"),
        "{text}"
    );
    let [good, bad] = [&honest, &tracking]
        .map(|target| row(&format!("{} -> {}", relay.authority, target.authority)));
    assert!(
        good.contains("through the relay, confirmed")
            && good.ends_with("ms yes")
            && bad.contains("DISPUTED"),
        "{text}"
    );
    assert!(
        text.contains("add it to [outbound] ca_files") && text.contains("1 of 4 paths work"),
        "{text}"
    );
    relay.set(Link::Cut);
    assert_eq!(Process::run(PROGRAM, &config, &["doctor"]).0, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_daemon_logs_no_name_explains_a_taken_port_and_stops_cleanly() {
    let (rig, relay, target) = Rig::simple();
    let config = rig.site.write("client.toml", rig.config("", &[relay.entry(), target.entry()]));
    let mut process = Process::start(PROGRAM, &config);
    let mut client = TestClient { running: Default::default() };
    client.running.listeners.dns.push(process.listener("DNS"));
    assert_eq!(client.ask("marked.example").await, ANSWERED);
    let (code, text) = Process::run(PROGRAM, &config, &["--listen", &client.address().to_string()]);
    assert!(code == 1 && text.contains("shows which program has"), "{text}");
    relay.set(Link::Cut);
    assert_eq!(client.ask("marked.example AAAA").await, NO_PATH);
    process.signal("INT");
    let (code, log) = process.finish();
    assert!(code == Some(0) && log.contains("is down") && !log.contains("marked"), "{log}");
}

#[test]
#[ignore = "needs DNSCrypt's signed lists, in the folder that DNSCRYPT_LISTS names"]
fn the_public_lists_verify_and_give_paths() {
    let site = Site::new(&[]);
    let folder = std::env::var("DNSCRYPT_LISTS").unwrap();
    let key = "RWQf6LRCGA9i53mlYecO4IzT51TGPpvWucNSCh1CBM0QTaLn73Y7GFO3";
    let list = |path: &str| format!("[[lists]]\nsources = ['{path}']\nminisign_key = '{key}'\n");
    let check = |text: String| Process::run(PROGRAM, &site.write("client.toml", text), &["check"]);
    let [relays, targets] = ["relays", "servers"].map(|kind| format!("{folder}/odoh-{kind}.md"));
    assert_eq!(check(list(&relays) + &list(&targets)).0, 0);
    assert!(check(list(&relays)).1.contains("there is no target"));
    site.write("changed.md", std::fs::read_to_string(&targets).unwrap() + "\n");
    site.write("changed.md.minisig", std::fs::read(targets + ".minisig").unwrap());
    assert!(
        check(list(&relays) + &list("changed.md")).1.contains("the signature is not a valid one")
    );
}
