//! What a relay or target reads from the software around it: a cluster's slots, a CA's certificate,
//! and the hosts file.

use data_encoding::BASE64;
use odoh_transport::tls::Certificates;

/// Checks that no parser panics, and that a cluster's shards are in order and do not overlap.
pub fn check(input: &[u8]) {
    let shards = odoh_target::fuzzing::cluster_slots(input).unwrap_or_default();
    assert!(shards.iter().all(|slots| !slots.is_empty() && *slots.end() < 16_384));
    assert!(shards.is_sorted_by(|earlier, later| earlier.end() < later.start()));

    let pem = format!(
        "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
        BASE64.encode(input)
    );
    if let Ok(certificate) = Certificates::from_pem(&pem) {
        let _ = certificate.validity();
        let _ = certificate.issuer_key_and_serial();
    }

    let text = String::from_utf8_lossy(input);
    let addresses = odoh_transport::fuzzing::addresses_in_hosts_file(&text, "target");
    assert!(addresses.len() <= text.lines().count());
}

/// Returns one valid input for each parser.
pub fn seeds() -> Vec<Vec<u8>> {
    let shard = |first, last| format!("*3\r\n:{first}\r\n:{last}\r\n*2\r\n$3\r\n::1\r\n:7000\r\n");
    let slots = format!("*2\r\n{}{}", shard(0, 99), shard(100, 16_383));
    let saved = include_str!("../../crates/daemon/tests/state-v1/acme.json");
    let saved: serde_json::Value = serde_json::from_str(saved).unwrap();
    let pem = saved["certificate"]["chain"].as_str().unwrap();
    let leaf: String = pem.lines().skip(1).take_while(|line| !line.starts_with('-')).collect();
    let hosts = "# A comment\n192.0.2.1\tother target\n::1 target # another\n";
    vec![slots.into(), BASE64.decode(leaf.as_bytes()).unwrap(), hosts.into()]
}
