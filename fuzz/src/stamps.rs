//! Fuzzes `sdns://` stamps, taking the input both as text and as the bytes inside the Base64.

use data_encoding::BASE64URL_NOPAD;
use odoh_formats::{Stamp, StampKind};

/// Checks that a stamp that parses is unchanged by writing it and parsing it again.
pub fn check(input: &[u8]) {
    let wrapped = format!("sdns://{}", BASE64URL_NOPAD.encode(input));
    for text in [&wrapped[..], &String::from_utf8_lossy(input)] {
        if let Ok(stamp) = text.parse::<Stamp>() {
            assert!(stamp.to_string().parse() == Ok(stamp));
        }
    }
}

/// Returns a target's and a relay's stamp, each as bytes and as text.
pub fn seeds() -> Vec<Vec<u8>> {
    let target = Stamp::new(StampKind::Target, 7, "target.example", "/dns-query").unwrap();
    let mut relay = Stamp::new(StampKind::Relay, 2, "relay.example:8443", "/proxy").unwrap();
    relay.address = Some([192, 0, 2, 1].into());
    relay.certificate_pins = vec![[1; 32], [2; 32]];
    relay.bootstrap = vec![[192, 0, 2, 2].into(), std::net::Ipv6Addr::LOCALHOST.into()];
    let forms = |stamp: Stamp| {
        let text = stamp.to_string().into_bytes();
        [BASE64URL_NOPAD.decode(&text["sdns://".len()..]).unwrap(), text]
    };
    [target, relay].into_iter().flat_map(forms).collect()
}
