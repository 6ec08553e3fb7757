//! Exceptions that a user can make: forwarding rules and captive portal mode, which send names
//! unsealed, and validation in place of trust in the target.

use odoh_testnet::{Process, ScriptedResolver, eventually};
use odoh_wire::{Name, Record, Rtype};

use crate::rig::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_odoh-client");

#[tokio::test(flavor = "multi_thread")]
async fn start_up_doctor_and_explain_each_show_a_forwarding_rule() {
    let (rig, relay, target) = Rig::simple();
    let rule = "[[routes]]\nnames = ['corp.example']\nupstreams = ['127.0.0.1:1']\n".into();
    let config =
        rig.site.write("client.toml", rig.config("", &[relay.entry(), target.entry(), rule]));
    let shown = "corp.example -> udp://127.0.0.1:1 (validated)";
    assert_eq!(Process::start(PROGRAM, &config).wait_for("not oblivious: "), shown);
    for (arguments, expected) in [
        (&["doctor"][..], shown),
        (&["explain", "www.corp.example"], "is forwarded to another resolver"),
        (&["explain", "www.example"], "It goes through a relay to a target, sealed."),
        (&["explain", "printer"], "is answered on this machine"),
    ] {
        let (code, text) = Process::run(PROGRAM, &config, arguments);
        assert!(code == 0 && text.contains(expected), "{text}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn captive_portal_mode_needs_a_fresh_request_warns_and_ends_by_itself() {
    let (rig, relay, target) = Rig::simple();
    let hotel = ScriptedResolver::answering("10.9.9.9");
    let extra = "network.resolver_files = ['resolv.conf']";
    let entries = [relay.entry(), target.entry()];
    let config = rig.site.write("client.toml", rig.config(extra, &entries));
    let portal =
        |arguments: &[&str]| Process::run(PROGRAM, &config, &[&["portal"], arguments].concat());
    assert!(portal(&[]).1.contains("no resolver"));
    rig.site.write("resolv.conf", format!("nameserver {}", hotel.address));
    assert!(portal(&[]).1.contains("no running odoh-client"));
    assert_eq!(portal(&["--minutes", "31"]).0, 2);

    let left_behind = rig
        .site
        .write("state/portal.json", r#"{"version": 1, "seconds": 300, "made": 1700000000}"#);
    let client = rig.client(extra, &entries);
    eventually(async || !left_behind.exists()).await;
    assert_eq!((client.ask("www.example").await.as_str(), hotel.take_seen().len()), (ANSWERED, 0));
    let (code, text) = portal(&[]);
    assert!(code == 0 && text.contains("NOT oblivious"), "{text}");
    assert_eq!(client.ask("www.example").await, "NOERROR 10.9.9.9 EDE 0");
    assert_eq!((portal(&["--close"]).0, client.ask("www.example").await.as_str()), (0, ANSWERED));
    drop(client);

    let mut daemon = Process::start(PROGRAM, &config);
    daemon.listener("DNS");
    assert_eq!(portal(&["--minutes", "0.05"]).0, 0);
    daemon.wait_for("CAPTIVE PORTAL MODE IS ON");
    daemon.wait_for("captive portal mode is off");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_validating_client_does_not_believe_the_ad_flag() {
    let (rig, relay, target) = Rig::simple();
    let entries = [relay.entry(), target.entry()];
    let validating = "dnssec = { validate = true, insecure_zones = ['lab.example'] }";
    let client = rig.client(validating, &entries);
    assert_eq!(
        [client.ask("www.example").await, client.ask("a.lab.example").await],
        ["SERVFAIL EDE 9", ANSWERED]
    );
    let config = rig.site.write("client.toml", rig.config(validating, &entries));
    assert_eq!(Process::run(PROGRAM, &config, &["query", "www.example"]).0, 4);
    assert!(Process::run(PROGRAM, &config, &["query", "a.lab.example"]).1.contains("no ad flag"));
    let (code, text) = Process::run(PROGRAM, &config, &["doctor"]);
    assert!(code == 1 && text.contains("does not validate here"), "{text}");
    assert_eq!(Process::run(PROGRAM, &config, &["doctor", "--signed-zone", "lab.example"]).0, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_targets_alias_into_a_forwarded_zone_stays_oblivious() {
    let (rig, relay, target) = Rig::simple();
    let office = ScriptedResolver::answering("10.1.2.3");
    target.state.lock().alter = Some(|reply| {
        let alias: Name = "secret.corp.example".parse().unwrap();
        let name = reply.answer[0].name.clone();
        if name != alias {
            reply.answer = vec![Record::new(name, Rtype::CNAME, 60, alias.wire())];
        }
    });
    let rule =
        format!("[[routes]]\nnames = ['corp.example']\nupstreams = ['{}']\n", office.address);
    let validating = "dnssec = { validate = true, insecure_zones = ['example'] }";
    let client = rig.client(validating, &[relay.entry(), target.entry(), rule]);
    assert_eq!(client.ask("www.example").await, "NOERROR secret.corp.example. 192.0.2.1");
    assert!(office.take_seen().is_empty());
}

#[tokio::test]
async fn a_record_for_another_name_never_reaches_the_app() {
    let (rig, relay, target) = Rig::simple();
    target.state.lock().alter = Some(|reply| {
        reply.answer.push(Record::address(
            "bank.example".parse().unwrap(),
            60,
            [203, 0, 113, 6].into(),
        ));
    });
    assert_eq!(rig.client("", &[relay.entry(), target.entry()]).ask("www.example").await, ANSWERED);
}

#[tokio::test(flavor = "multi_thread")]
async fn undelegated_suffixes_are_kept_from_public_targets() {
    let (rig, relay, target) = Rig::simple();
    let own = [relay.entry(), target.entry()];
    let rule = "[[routes]]\nnames = ['lan']\nupstreams = ['127.0.0.1:1']\n".to_owned();
    // `explain` sends nothing, so it may name the built-in targets.
    for (setting, entries, expected) in [
        ("", &[][..], "is answered on this machine"),
        ("", &[rule], "is forwarded to another resolver"),
        ("", &own, "sealed"),
        ("privacy.keep_undelegated_local = false", &[], "sealed"),
        ("privacy.keep_undelegated_local = true", &own, "is answered on this machine"),
    ] {
        let config = rig.site.write("client.toml", rig.config(setting, entries));
        let (_, text) = Process::run(PROGRAM, &config, &["explain", "nas.lan"]);
        assert!(text.contains(expected), "{setting}: {text}");
    }
    let client = rig.client("privacy.keep_undelegated_local = true", &own);
    for suffix in ["lan", "home", "corp", "localdomain", "intranet", "private"] {
        assert_eq!(client.ask(&format!("nas.{suffix}")).await, "NXDOMAIN");
    }
    assert_eq!(target.queries(), 0);
}
