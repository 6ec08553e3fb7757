//! Fuzzes the text that people write: block lists whose format is detected, hosts and cloaking
//! files, zone text, root hints and trust anchors.

use odoh_formats::text;
use odoh_policy::{List, LocalNames};
use odoh_resolver::root;
use odoh_testnet::question;
use odoh_wire::{MAX_MESSAGE_SIZE, Message, Name, Rtype, zone_text};

/// Checks that no parser panics, that parsed records can be sent, and that a block list's
/// verdict agrees with what it blocks.
pub fn check(input: &[u8]) {
    let text = text::decode(input);
    crate::dialects::check_as(None, input);
    let _ = List::from_own_rules("", &[(1, &text)]);
    let _ = List::from_rules("", &[(1, &text)]);
    let mut local = LocalNames::default();
    local.add_hosts(&text, &"".into(), 60);
    local.add_cloaking(&text, "", 60);
    for (line, record) in zone_text::parse(&text, &Name::root()).unwrap_or_default() {
        let message = Message { answer: vec![record.clone()], ..Message::default() };
        assert!(
            Message::decode(&message.encode(MAX_MESSAGE_SIZE)).is_ok()
                || record.rtype == Rtype::OPT
        );
        let _ = record.data_text();
        let _ = local.add(record, &"".into(), line);
    }
    let _ = root::parse_hints(&text);
    let _ = root::parse_anchors(&text);
    for asked in ["a.example", "ads-1.b.a.example AAAA", "."].map(question) {
        let _ = local.answer(&asked);
    }
}

/// Returns a sample of each text format.
pub fn seeds() -> Vec<Vec<u8>> {
    [
        "0.0.0.0 a.example b.example # note\r\n::1 localhost\n192.0.2.1 bücher.example",
        "[Adblock]\n||a.example^$important\n@@||b.a.example^\na.example##.ad\n|c.example^",
        "=a.example\nads-*.example\nwildcard:a?.example\n/^ads-\\d+\\./\nregex:b$",
        "address=/a.example/0.0.0.0\nlocal=/b/\nlocal-zone: \"a.example\" always_nxdomain",
        "$TTL 60\n$ORIGIN rpz.\n@ SOA a b ( 1 2\n 3 4 5 )\na.example CNAME .\n*.a.example CNAME rpz-passthru.",
        "$TTL 60\n*.a.example. CNAME a.example.\na.example. HTTPS 1 . alpn=h2\nb. TXT \"a\" \\065\nc. TYPE9 \\# 1 00",
        ". 3600 NS a.root.\na.root. 3600 A 192.0.2.1",
        ". IN DS 1 8 2 0000000000000000000000000000000000000000000000000000000000000000\n. DNSKEY 257 3 15 AAAA",
        "trust-anchors { /* a */ . initial-key 257 3 ED25519 \"AAAA\"; };",
        ". DNSKEY 257 3 15 AAAA ;;state=1 [ ADDPEND ]",
        "<TrustAnchor><Zone>.</Zone><KeyDigest validFrom=\"2017-02-02T00:00:00Z\"><KeyTag>1</KeyTag><Algorithm>8</Algorithm><DigestType>9</DigestType><Digest>AB</Digest></KeyDigest></TrustAnchor>",
        "a.example 192.0.2.1\nads-* b.example\n^ads-[0-9]+\\.\n10.*",
        "\u{feff}a.example\n",
    ].map(Vec::from).into()
}
