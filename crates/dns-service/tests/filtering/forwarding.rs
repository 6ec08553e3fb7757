//! Forwarding rules and captive portal mode, which send names to other resolvers.

use std::time::Duration;

use http::StatusCode;
use odoh_testnet::{Respond, ScriptedResolver, eventually};
use odoh_transport::server::{Request, response};
use odoh_wire::Rcode;

use super::*;

const OFFICE: &str = "NOERROR 10.0.0.5";

fn rule(names: &str, upstreams: &[String], extra: &str) -> String {
    format!("[[routes]]\nnames = [{names}]\nupstreams = {upstreams:?}\nvalidate = false\n{extra}\n")
}

fn udp(resolver: &ScriptedResolver) -> String {
    resolver.address.to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rule_forwards_only_its_names_and_the_ad_flag_is_not_trusted() {
    let site = Site::new(&[]);
    let office = ScriptedResolver::answering("10.0.0.5");
    site.write("ads", "ads.corp.example");
    site.write("office", "listed.example");
    let names = "'corp.example', '=one.example', 'db-*.example', '/^r[0-9]+$/', 'corp.internal'";
    let config = rule(names, &[udp(&office)], "lists = ['office']");
    let fixture = Fixture::start(
        &site,
        &format!("filter = {{ block = ['ads'], rebind_protection = true }}\n{config}"),
    );
    let forwarded = [
        "www.corp.example",
        "one.example",
        "db-1.example",
        "r7",
        "a.corp.internal",
        "a.listed.example",
    ];
    for name in forwarded {
        assert_eq!(fixture.ask(name).await, OFFICE, "{name}");
    }
    for (name, expected) in [
        ("a.one.example", FROM_UPSTREAM),
        ("other.internal", "NXDOMAIN"),
        ("ads.corp.example", BLOCKED),
    ] {
        assert_eq!(fixture.ask(name).await, expected, "{name}");
    }
    assert_eq!(
        (office.take_seen().len(), fixture.sent_upstream()),
        (forwarded.len(), vec!["a.one.example.".into()])
    );
    let explanation = fixture.explain("db-1.example");
    assert!(
        explanation.contains(&udp(&office))
            && explanation.ends_with("test.toml, line 3: the pattern db-*.example."),
        "{explanation}"
    );

    fixture.service.reload(settings(&site, "filter.rebind_protection = true").unwrap());
    assert_eq!(
        fixture.ask("www.corp.example").await,
        FROM_UPSTREAM,
        "the rule's cached answers are gone"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_leaves_the_ttl_bounds_of_forwarded_names_alone() {
    let site = Site::new(&[]);
    let office = ScriptedResolver::answering("10.0.0.5");
    let rule = rule("'corp.example'", &[udp(&office)], "");
    let fixture = Fixture::start(&site, &format!("cache.max_ttl = '20s'\n{rule}"));

    fixture.service.reload(settings(&site, &format!("cache.max_ttl = '5s'\n{rule}")).unwrap());
    assert_eq!(fixture.send(&query("www.corp.example")).await.answer[0].ttl, 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_catch_all_rule_keeps_special_use_names_and_rebinding_protection() {
    let resolver = ScriptedResolver::answering("10.0.0.5");
    let config = format!(
        "filter.rebind_protection = true\n{}",
        rule("'.'", &[format!("tcp://{}", resolver.address)], "")
    );
    let fixture = Fixture::start(&Site::new(&[]), &config);
    assert_eq!(
        [fixture.ask("www.example").await, fixture.ask("a.onion").await],
        ["NOERROR EDE 15", "NXDOMAIN"]
    );
    assert_eq!((resolver.take_seen().len(), fixture.sent_upstream().len()), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rule_fails_over_between_its_resolvers_and_never_to_the_upstream() {
    let silent = ScriptedResolver::start(|_| None);
    let refusing =
        ScriptedResolver::start(|reply| Some(Message { rcode: Rcode::REFUSED, ..reply }));
    let good = ScriptedResolver::answering("10.0.0.5");
    let closed = "tcp://127.0.0.1:1".to_owned();
    let config =
        rule(
            "'up.example'",
            &[udp(&silent), closed.clone(), udp(&refusing), udp(&good)],
            "timeout = '8s'",
        ) + &rule("'down.example'", &[udp(&refusing), closed, udp(&silent)], "timeout = '300ms'");
    let fixture = Fixture::start(&Site::new(&[]), &config);
    assert_eq!([fixture.ask("a.up.example").await, fixture.ask("b.up.example").await], [OFFICE; 2]);
    assert_eq!([&silent, &refusing, &good].map(|resolver| resolver.take_seen().len()), [1, 1, 2]);
    assert_eq!(fixture.ask("a.down.example").await, "SERVFAIL EDE 23");
    assert_eq!(fixture.sent_upstream(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_packet_a_large_answer_and_a_router_without_edns_are_overcome() {
    let is_first = std::sync::atomic::AtomicBool::new(true);
    let resolver = ScriptedResolver::start(move |reply| match &reply.edns {
        _ if is_first.swap(false, std::sync::atomic::Ordering::Relaxed) => None,
        Some(_) => Some(Message { rcode: Rcode::FORMERR, edns: None, ..reply }),
        None => Some(Message {
            answer: records(
                &(0..60).map(|n| format!("a.example. A 10.0.0.{n}\n")).collect::<String>(),
            ),
            ..reply
        }),
    });
    let fixture = Fixture::start(&Site::new(&[]), &rule("'example'", &[udp(&resolver)], ""));
    assert_eq!(fixture.send(&query("a.example")).await.answer.len(), 60);
}

#[tokio::test(flavor = "multi_thread")]
async fn doh_queries_are_padded_and_a_bad_certificate_gets_none() {
    let site = Site::new(&[]);
    let sizes = Arc::new(Mutex::new(Vec::new()));
    let serve = |host| {
        let sizes = sizes.clone();
        site.serve(
            host,
            Respond(move |request: Request, _| {
                sizes.lock().push(request.body().len());
                let query = Message::decode(request.body()).unwrap();
                let reply = Message {
                    flags: Flags::QR | Flags::RA,
                    answer: records("a.example. A 10.0.0.5"),
                    ..query
                };
                async move { response(StatusCode::OK, None, reply.encode(512).into()) }
            }),
        )
    };
    let [right, wrong] =
        ["doh.example", "other.example"].map(|host| serve(host).replace("other", "doh"));
    let config = rule("'a.example'", &[format!("https://{right}/q")], "")
        + &rule("'b.example'", &[format!("https://{wrong}/q"), format!("tls://{wrong}")], "");
    let fixture = Fixture::start(&site, &config);
    assert_eq!(
        [fixture.ask("a.example").await, fixture.ask("b.example").await],
        [OFFICE, "SERVFAIL EDE 23"]
    );
    assert_eq!(*sizes.lock(), [128]);
}

#[tokio::test]
async fn the_time_in_an_http_cache_comes_off_the_ttl() {
    let site = Site::new(&[]);
    let asked = Arc::new(Mutex::new(0));
    let counted = asked.clone();
    let aged = Respond(move |request: Request, _| {
        *counted.lock() += 1;
        let flags = Flags::QR | Flags::RA;
        let answer = records("a.example. 300 A 10.0.0.5");
        let reply = Message { flags, answer, ..Message::decode(request.body()).unwrap() };
        let mut response = response(StatusCode::OK, None, reply.encode(512).into());
        response.headers_mut().insert("age", 300.into());
        std::future::ready(response)
    });
    let upstream = format!("https://{}/q", site.serve("doh.example", aged));
    let fixture = Fixture::start(&site, &rule("'a.example'", &[upstream], ""));
    assert_eq!([fixture.ask("a.example").await, fixture.ask("a.example").await], [OFFICE; 2]);
    assert_eq!(*asked.lock(), 2);
}

fn with_subnet(asked: &str, option: &[u8]) -> Message {
    Message {
        edns: Some(Edns { options: vec![(8, option.into())], ..Edns::new(false) }),
        ..query(asked)
    }
}

fn subnet_in(message: &Message) -> Vec<u8> {
    let options = message.edns.iter().flat_map(|edns| &edns.options);
    options.filter(|(code, _)| *code == 8).flat_map(|(_, data)| data.to_vec()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subnet_is_stripped_cut_or_forwarded_and_the_cache_keeps_subnets_apart() {
    let resolver = ScriptedResolver::answering("10.0.0.5");
    let to = |policy: &str| {
        rule(&format!("'{policy}'"), &[udp(&resolver)], &format!("client_subnet = '{policy}'"))
    };
    let fixture = Fixture::start(
        &Site::new(&[]),
        &(rule("'plain'", &[udp(&resolver)], "") + &to("truncate") + &to("forward")),
    );
    let v4 = |third, last| vec![0, 1, 32, 0, 198, 51, third, last];
    let v6 = [&[0, 2, 64, 0][..], &[0x20; 8]].concat();
    for (name, option, sent, scope) in [
        ("a.plain", v4(1, 1), Some(vec![]), None),
        ("a.plain", v4(2, 1), None, None),
        ("a.truncate", v4(1, 1), Some(vec![0, 1, 24, 0, 198, 51, 1]), Some(24)),
        ("a.truncate", v4(1, 2), None, Some(24)),
        ("a.truncate", v4(2, 1), Some(vec![0, 1, 24, 0, 198, 51, 2]), Some(24)),
        ("a.truncate", v6, Some([&[0, 2, 56, 0][..], &[0x20; 7]].concat()), Some(56)),
        ("a.forward", v4(1, 1), Some(v4(1, 1)), Some(32)),
        ("a.forward", v4(1, 2), Some(v4(1, 2)), Some(32)),
        ("a.forward", vec![0, 1, 99, 0], Some(vec![]), None),
    ] {
        let echoed = subnet_in(&fixture.send(&with_subnet(name, &option)).await);
        assert_eq!(resolver.take_seen().first().map(subnet_in), sent, "{name} {option:?}");
        assert_eq!(
            echoed,
            scope.map_or(vec![], |scope| [&option[..3], &[scope], &option[4..]].concat())
        );
    }
    fixture
        .service
        .answer(&with_subnet("sealed.forward", &v4(1, 1)).encode(512), 512)
        .await
        .unwrap();
    assert_eq!(
        resolver.take_seen().first().map(subnet_in),
        Some(vec![]),
        "a sealed query has none"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_of_network_changes_the_resolvers_and_hides_the_old_answers() {
    let site = Site::new(&[]);
    let [home, office] = ["10.0.0.4", "10.0.0.5"].map(ScriptedResolver::answering);
    let config = format!(
        "network.resolver_files = ['resolv.conf']\n{}",
        rule("'lan'", &["network".into()], "")
    );
    let fixture = Fixture::start(&site, &config);
    assert_eq!(fixture.ask("nas.lan").await, "SERVFAIL EDE 23");
    for (resolver, expected) in [(&home, "NOERROR 10.0.0.4"), (&office, OFFICE)] {
        site.write("resolv.conf", format!("nameserver 127.0.0.1\nnameserver {}", resolver.address));
        eventually(async || fixture.ask("nas.lan").await == expected).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn captive_portal_mode_bypasses_the_upstream_and_the_cache_until_it_ends() {
    let site = Site::new(&[]);
    let [hotel, office] = ["10.9.9.9", "10.0.0.5"].map(ScriptedResolver::answering);
    site.write("resolv.conf", format!("nameserver {}", hotel.address));
    site.write("ads", "ads.example");
    let filter = "filter = { block = ['ads'], rebind_protection = true }";
    let config = format!(
        "{filter}\nnetwork.resolver_files = ['resolv.conf']\n{}",
        rule("'corp.example'", &[udp(&office)], "")
    );
    let fixture = Fixture::start(&site, &config);
    assert_eq!(
        (fixture.ask("cached.example").await.as_str(), hotel.take_seen().len()),
        (FROM_UPSTREAM, 0)
    );

    fixture.service.set_captive_portal_mode(Duration::from_secs(600));
    for name in ["cached.example", "new.example", "new.example"] {
        let reply = fixture.send(&query(name)).await;
        assert_eq!((summary(&reply).as_str(), reply.answer[0].ttl), ("NOERROR 10.9.9.9 EDE 0", 0));
    }
    assert_eq!(
        [fixture.ask("a.corp.example").await, fixture.ask("ads.example").await],
        [OFFICE, BLOCKED]
    );
    assert_eq!(hotel.take_seen().len(), 3);

    fixture.service.set_captive_portal_mode(Duration::from_millis(50));
    eventually(async || fixture.service.captive_portal_left().is_none()).await;
    assert_eq!(
        [fixture.ask("cached.example").await, fixture.ask("new.example").await],
        [FROM_UPSTREAM; 2]
    );
    assert_eq!(hotel.take_seen().len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn forwarded_answers_are_validated_by_default() {
    let office = ScriptedResolver::answering("10.0.0.5");
    let fixture = Fixture::start(
        &Site::new(&[]),
        &rule("'corp.example'", &[udp(&office)], "").replace("validate = false", ""),
    );
    let reply = fixture.send(&query("www.corp.example")).await;
    let reason = reply.edns.unwrap().extended_error().unwrap();
    assert!(
        reply.rcode == Rcode::SERVFAIL && reason.text.ends_with("validate = false"),
        "{reason}"
    );
    assert_eq!(fixture.sent_upstream(), ["."], "the root's keys come from the upstream");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_validator_forwards_no_name_that_the_rule_does_not_match() {
    let resolver = ScriptedResolver::answering("10.0.0.5");
    let fixture =
        Fixture::start(&Site::new(&[]), &rule("'=a.example', 'b.example'", &[udp(&resolver)], ""));
    for (asked, is_forwarded) in
        [("secret.a.example DS", false), ("x.b.example DS", true), ("b.example DS", false)]
    {
        let asked = question(asked);
        odoh_resolver::Forwarder::ask(
            &fixture.service.forwarder(),
            asked.clone(),
            &asked.name.parent().unwrap(),
        )
        .await;
        assert_eq!(
            (resolver.take_seen().len(), fixture.sent_upstream().len()),
            (is_forwarded.into(), (!is_forwarded).into())
        );
    }
    let onion = question("a.onion");
    let answer =
        odoh_resolver::Forwarder::ask(&fixture.service.forwarder(), onion.clone(), &onion.name)
            .await;
    assert_eq!((answer.rcode, fixture.sent_upstream().len()), (Rcode::NXDOMAIN, 0));
}

#[test]
fn a_rule_that_cannot_work_is_an_error() {
    let site = Site::new(&[]);
    let good = ["192.0.2.1".to_owned()];
    for (config, expected) in [
        (rule("", &good, ""), "line 2: routes[0].names: expected a name"),
        (rule("'a.example', 'a b'", &good, ""), "line 2: routes[0].names[1]: expected"),
        (rule("'.'", &[], ""), "line 3: routes[0].upstreams: expected a resolver"),
        (
            rule("'.'", &["dns.example".into()], ""),
            "line 3: routes[0].upstreams[0]: expected \"192.0.2.1\"",
        ),
        (rule("'.'", &["127.0.0.1".into()], ""), "than this daemon itself"),
        (
            rule("'.'", &good, "timeout = '1m'"),
            "line 5: routes[0].timeout: expected a time of up to 8s",
        ),
        (
            rule("", &good, "lists = ['https://a.example/']"),
            "line 5: routes[0].lists: expected a file",
        ),
    ] {
        assert!(
            config_error(&site, &config).contains(expected),
            "{}",
            config_error(&site, &config)
        );
    }
}
