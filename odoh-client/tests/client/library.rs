//! `ObliviousResolver`, as an application uses it.

use std::net::IpAddr;

use odoh_client::{
    BuildError, Builder, Fault, KeySource, ObliviousResolver, Rcode, ResolveError, Rtype, Suite,
};

use crate::rig::Rig;
use crate::test_network::TestNetwork;

fn builder(network: &TestNetwork) -> Builder {
    network
        .make_reachable(ObliviousResolver::builder())
        .relay(&network.relay_url)
        .target(&network.target_url)
}

#[tokio::test]
async fn names_resolve_and_each_failure_has_its_type() {
    let network = TestNetwork::start();
    let anchor = std::fs::read_to_string(network.site.path("anchor")).unwrap();
    for validates in [false, true] {
        let resolver =
            builder(&network).validate(validates).trust_anchors(&anchor).build().unwrap();
        let addresses: [IpAddr; 2] = ["2001:db8::1", "192.0.2.1"].map(|text| text.parse().unwrap());
        assert_eq!(resolver.lookup_ip("alias.secure.example").await.unwrap(), addresses);
        assert_eq!(resolver.lookup_ip("192.0.2.1").await.unwrap(), addresses[1..]);
        assert!(resolver.lookup_ip("mail.secure.example").await.unwrap().is_empty());

        let resolution = resolver.resolve("www.secure.example", Rtype::A).await.unwrap();
        assert!(resolution.answer.authentic && resolution.answer.records.len() == 1);
        assert_eq!(resolution.path.unwrap().key_source, KeySource::Relay);
        assert!(resolver.resolve("localhost", Rtype::A).await.unwrap().path.is_none());
        let absent = resolver.resolve("absent.secure.example", Rtype::A).await.unwrap();
        assert_eq!(absent.answer.rcode, Rcode::NXDOMAIN);

        let error = async |name| resolver.lookup_ip(name).await.unwrap_err();
        assert!(matches!(error("absent.secure.example").await, ResolveError::NoSuchName));
        assert!(matches!(error("bad.secure.example").await, ResolveError::Bogus(_)));
        assert!(matches!(error("two..dots").await, ResolveError::InvalidName));
        let outside = error("outside.example").await;
        assert!(matches!(outside, ResolveError::Unresolved { rcode: Rcode::SERVFAIL, .. }));
    }
}

#[tokio::test]
async fn a_path_error_says_whose_fault_it_is() {
    let network = TestNetwork::start();
    let fault = async |builder: Builder| match builder
        .build()
        .unwrap()
        .lookup_ip("www.secure.example")
        .await
    {
        Err(ResolveError::NoPath(error)) => error.fault(),
        other => panic!("{other:?}"),
    };
    let no_relay =
        network.make_reachable(ObliviousResolver::builder()).relay("https://relay.example:1/");
    let faults = tokio::join!(
        fault(no_relay.target(&network.target_url)),
        fault(builder(&network).suite(Suite::P256))
    );
    assert_eq!(faults, (Fault::Relay, Fault::Key));
}

#[tokio::test]
async fn keys_are_saved_in_the_state_folder_and_the_tasks_end_with_the_resolver() {
    let network = TestNetwork::start();
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let before = tasks();
    let folder = network.site.path("library");
    let resolver = builder(&network).state_dir(&folder).build().unwrap();
    resolver.lookup_ip("www.secure.example").await.unwrap();
    assert!(folder.join("target-keys.json").exists());
    drop(resolver);
    // The relay keeps one connection to the target, which takes a task at each end.
    odoh_testnet::eventually(async || tasks() <= before + 2).await;
}

#[tokio::test]
async fn a_direct_key_fetch_can_be_forbidden() {
    let (rig, relay, target) = Rig::simple();
    relay.state.lock().is_third_party = true;
    let loopback = IpAddr::from([127, 0, 0, 1]);
    let resolve = async |is_allowed| {
        let builder = ObliviousResolver::builder()
            .root_certificates(std::fs::read_to_string(rig.site.path("ca.pem")).unwrap())
            .host_address("one.example", loopback)
            .host_address("target.example", loopback)
            .bootstrap([])
            .relay(format!("https://{}/proxy", relay.authority))
            .target(format!("https://{}/dns-query", target.authority))
            .allow_same_operator(true)
            .allow_direct_key_fetch(is_allowed);
        builder.build().unwrap().resolve("www.example", Rtype::A).await
    };
    assert!(matches!(resolve(false).await, Err(ResolveError::NoPath(_))));
    assert_eq!(target.state.lock().key_fetches, 0);
    assert_eq!(resolve(true).await.unwrap().path.unwrap().key_source, KeySource::Direct);
}

#[test]
fn a_mistake_names_its_setting() {
    let new = || ObliviousResolver::builder().bootstrap([]);
    for (builder, message) in [
        (new().relay("relay.example"), "relay: expected a URL that starts with https://"),
        (new().target("https://t.example/{targethost}/{targetpath}"), "target: a relay's stamp"),
        (new().key_proxy("127.0.0.1:9050"), "key_proxy: expected a URL that starts with socks5://"),
        (new().trust_anchors("nonsense"), "trust_anchors: "),
        (new().root_certificates("nonsense"), "root_certificates: "),
        (
            new().relay("https://r.one.example").target("https://t.one.example"),
            "no path is allowed",
        ),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
    }
    assert!(matches!(new().build(), Err(BuildError::NoRuntime)));
}
