//! Keys: rotation, suites, replicas and `odoh-target keys`.

use data_encoding::HEXLOWER;
use odoh::{ConfigList, KeyPair, Suite};
use odoh_wire::Rcode;

use crate::{Fixture, eventually, query};

#[tokio::test(flavor = "multi_thread")]
async fn the_key_outlives_kill_9_and_a_damaged_file_is_kept() {
    let fixture = Fixture::new();
    let key = fixture.start().key().await;
    assert_eq!(
        fixture.start().ask(&key, &query("www.a.example").encode(512)).await.rcode,
        Rcode::NOERROR
    );
    fixture.site.write(
        "state/keys.json",
        r#"{"version": 1, "keys": [{"suite": "x25519", "seed": "AAAA", "created": 0}]}"#,
    );
    assert_ne!(fixture.start().key().await, key);
    assert!(fixture.site.path("state/keys.json.damaged-1").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn state_files_of_version_1_open() {
    let fixture = Fixture::new();
    std::fs::create_dir(fixture.site.path("state")).unwrap();
    fixture.site.write("state/keys.json", include_str!("../state-v1/keys.json"));
    fixture.site.write("state/trust-anchors.json", include_str!("../state-v1/trust-anchors.json"));
    assert_eq!(&fixture.start().key().await, KeyPair::derive(Suite::X25519, &[0; 66]).config());
    assert_eq!(
        ["keys", "trust-anchors"]
            .map(|name| fixture.site.path(format!("state/{name}.json.damaged-1")).exists()),
        [false; 2],
        "a file was set aside as damaged"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_file_of_version_2_opens_and_a_newer_one_is_left_alone() {
    let fixture = Fixture::new();
    std::fs::create_dir(fixture.site.path("state")).unwrap();
    fixture.site.write("state/keys.json", include_str!("../state-v2/keys.json"));
    let target = fixture.start();
    assert_eq!(&target.key().await, KeyPair::derive(Suite::X25519, &[0; 66]).config());
    assert_eq!(target.status_for(KeyPair::derive(Suite::X_WING, &[255; 66]).config()).await, 200);
    target.stop();
    let path = fixture.site.write("state/keys.json", r#"{"version": 3}"#);
    let (code, text) = fixture.run(&[]);
    assert!(code == 1 && text.contains("from a newer release"), "{text}");
    assert_eq!(std::fs::read_to_string(path).unwrap(), r#"{"version": 3}"#);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_key_rotates_by_itself_and_an_old_secret_leaves_the_disk() {
    let fixture = Fixture::with("keys.rotate_every = '2s'");
    let target = fixture.start();
    let on_disk = || std::fs::read_to_string(fixture.site.path("state/keys.json")).unwrap();
    let saved: serde_json::Value = serde_json::from_str(&on_disk()).unwrap();
    let secret = saved["keys"][0]["seed"].as_str().unwrap();
    let first = target.key().await;
    assert_eq!(target.get(odoh::ALL_CONFIGS_PATH).await.headers()["cache-control"], "max-age=1");
    eventually(async || target.metric("odoh_target_key_age_seconds") >= 1.0).await;
    eventually(async || target.status_for(&first).await == 401).await;
    assert!(!on_disk().contains(secret) && !target.stop().contains(secret));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_suite_is_served_but_the_well_known_path_lists_only_the_default() {
    let names: Vec<_> = Suite::ALL.iter().rev().map(|suite| suite.name()).collect();
    let fixture = Fixture::with(&format!("keys.suites = {names:?}"));
    let mut target = fixture.start();
    for (path, wanted) in
        [(odoh::WELL_KNOWN_CONFIGS_PATH, &["x25519"][..]), (odoh::ALL_CONFIGS_PATH, &names)]
    {
        let list = ConfigList::decode(target.get(path).await.body()).unwrap();
        assert_eq!(list.configs().iter().map(|key| key.suite().name()).collect::<Vec<_>>(), wanted);
        for key in list.configs() {
            assert_eq!(target.status_for(key).await, 200, "{}", key.suite());
        }
    }
    fixture.configure("keys.suites = ['x-wing']");
    target.reload();
    let list = ConfigList::decode(target.get(odoh::ALL_CONFIGS_PATH).await.body()).unwrap();
    let reply = target.ask(&list.configs()[0], &query("www.a.example").encode(512)).await;
    assert_eq!((list.configs()[0].suite(), reply.rcode), (Suite::X_WING, Rcode::NOERROR));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_sealed_to_one_replica_opens_on_the_other_until_the_seed_is_replaced() {
    let fixtures = [(); 2].map(|()| Fixture::with("keys.seed_file = 'seed'"));
    let seed = fixtures[0].site.path("seed");
    let copy = fixtures[1].site.path("seed");
    let next = fixtures[1].site.path("next");
    let make =
        |path: &std::path::Path| fixtures[0].run(&["keys", "make-seed", path.to_str().unwrap()]).0;
    assert_eq!([make(&seed), make(&next), make(&seed)], [0, 0, 1]);
    std::fs::copy(&seed, &copy).unwrap();
    let [one, other] = fixtures.each_ref().map(Fixture::start);
    let key = one.key().await;
    assert_eq!(other.ask(&key, &query("www.a.example").encode(512)).await.rcode, Rcode::NOERROR);
    assert!(!fixtures[0].site.path("state/keys.json").exists());

    let (_, shown) = fixtures[1].run(&["keys"]);
    let secret = std::fs::read_to_string(seed).unwrap();
    assert!(
        shown.contains(&HEXLOWER.encode(key.key_id())) && !shown.contains(secret.trim()),
        "{shown}"
    );
    let (code, text) = fixtures[1].run(&["keys", "retire"]);
    assert!(code == 1 && text.contains("on every replica"), "{text}");
    std::fs::rename(next, copy).unwrap();
    eventually(async || other.status_for(&key).await == 401).await;
    assert_eq!(other.status_for(&other.key().await).await, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leaked_key_is_retired_while_the_target_runs() {
    let fixture = Fixture::new();
    assert_eq!(fixture.run(&["keys", "retire"]).0, 1, "there is nothing to retire");
    let target = fixture.start();
    let leaked = target.key().await;
    let (_, shown) = fixture.run(&["keys"]);
    let id = HEXLOWER.encode(leaked.key_id());
    assert!(shown.lines().any(|line| line.starts_with("x25519") && line.ends_with(&id)), "{shown}");
    let [file, copy] =
        ["state/keys.json", "state/keys.json.damaged-1"].map(|name| fixture.site.write(name, "{"));
    assert!(fixture.run(&["keys"]).1.contains("is damaged") && file.exists());
    let (code, text) = fixture.run(&["keys", "retire"]);
    assert!(!copy.exists() && code == 0 && !text.contains(&id), "{text}");
    eventually(async || target.status_for(&leaked).await == 401).await;
    assert_eq!(target.status_for(&target.key().await).await, 200);
}
