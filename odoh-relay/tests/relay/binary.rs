//! The real program.

use odoh_testnet::Process;

use super::*;

const PROGRAM: &str = env!("CARGO_BIN_EXE_odoh-relay");

#[test]
fn check_passes_the_example_and_refuses_another_roles_keys() {
    let site = Site::new(&["relay.example"]);
    let example = include_str!("../../../configs/relay.toml")
        .replace("fullchain", "relay.example")
        .replace("key.pem", "relay.example.key");
    let check = |text: &str| Process::run(PROGRAM, &site.write("relay.toml", text), &["check"]);
    assert_eq!(check(&example).0, 0, "{}", check(&example).1);
    for (text, expected) in [
        ("\n[cache]", "relay.toml, line 2: cache: unknown field"),
        ("listen.dns = []", "relay.toml, line 1: listen.dns: unknown field"),
        ("", "listen.https: expected a [tls] section"),
    ] {
        let (code, printed) = check(text);
        assert!(code == 1 && printed.contains(expected), "{printed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signal_lets_the_request_in_flight_finish() {
    for signal in ["INT", "TERM"] {
        let rig = Rig::new();
        let (arrived, release) =
            (Arc::new(tokio::sync::Notify::new()), Arc::new(tokio::sync::Notify::new()));
        let gates = (arrived.clone(), release.clone());
        let target = rig.site.serve(
            "target.example",
            Respond(move |_, _| {
                let (arrived, release) = gates.clone();
                async move {
                    arrived.notify_one();
                    release.notified().await;
                    sealed_reply()
                }
            }),
        );
        let config = rig.config(
            &(reaching(&[&target]) + "outbound.hosts = { 'target.example' = ['127.0.0.1'] }"),
        );
        let mut process = Process::start(PROGRAM, &rig.site.write("relay.toml", config));
        let url =
            format!("https://relay.example:{}{}", process.listener("HTTPS").port(), to(&target));
        let fetch = Fetch::post(url.parse().unwrap(), odoh::MEDIA_TYPE, Bytes::from_static(QUERY));
        let stop = async {
            arrived.notified().await;
            process.signal(signal);
            process.wait_for("stopping");
            release.notify_one();
        };
        assert_eq!(tokio::join!(rig.send(&fetch), stop).0.status(), 200);
        assert_eq!(process.finish().0, Some(0));
    }
}
