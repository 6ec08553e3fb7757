//! Exceptions that a user can make: forwarding rules and captive portal mode, which send names
//! unsealed, and validation in place of trust in the target.

use odoh_testnet::{Process, ScriptedResolver, eventually};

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
