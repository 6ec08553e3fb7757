//! Parsing and matching of block lists, in each supported format and text encoding.

#![cfg(test)]

use odoh_formats::text;
use odoh_policy::{List, ListReport, Lists, Verdict};

/// The names that most tests look up.
const PROBES: [&str; 5] = ["a.example", "x.a.example", "b.example", "ads-1.example", "xa.example"];
/// The probes that a rule for exactly `a.example` matches.
const EXACT: &str = "a.example";
/// The probes that a rule for `a.example` and its subdomains matches.
const WITH_SUBDOMAINS: &str = "a.example x.a.example";

fn parse(block: &str, allow: &str) -> (Lists, ListReport) {
    let mut lists = Lists::default();
    lists.allow.extend(allow);
    let report = lists.block.extend(block);
    (lists, report)
}

/// Returns those of `names` that are blocked, separated by spaces.
fn blocked(lists: &Lists, names: &[&str]) -> String {
    let names = names.iter().copied().filter(|name| lists.blocks(&name.parse().unwrap()));
    names.collect::<Vec<_>>().join(" ")
}

/// Samples of each format, with the probes that they match.
const FORMATS: &[(&str, &str)] = &[
    ("0.0.0.0 a.example b.example # xa.example", "a.example b.example"),
    ("127.0.0.1 a.example#note b.example", EXACT),
    (":: a.example", EXACT),
    ("a.example", WITH_SUBDOMAINS),
    ("a.example # note", WITH_SUBDOMAINS),
    ("*.a.example", WITH_SUBDOMAINS),
    (".a.example", WITH_SUBDOMAINS),
    ("||a.example^", WITH_SUBDOMAINS),
    ("||a.example^|", WITH_SUBDOMAINS),
    ("||a.example^$important", WITH_SUBDOMAINS),
    ("|a.example^", EXACT),
    ("||*.a.example^", "x.a.example"),
    ("address=/a.example/", WITH_SUBDOMAINS),
    ("address=/a.example/0.0.0.0", WITH_SUBDOMAINS),
    ("address=/a.example/b.example/#", "a.example x.a.example b.example"),
    ("local=/a.example/", WITH_SUBDOMAINS),
    ("server=/a.example/", WITH_SUBDOMAINS),
    ("local-zone: \"a.example.\" always_nxdomain", WITH_SUBDOMAINS),
    ("local-zone: a.example static", WITH_SUBDOMAINS),
    ("local-data: \"a.example. IN A 0.0.0.0\"", EXACT),
    ("=a.example", EXACT),
    ("ads-*.example", "ads-1.example"),
    ("||a*.example^", "a.example x.a.example ads-1.example"),
    ("wildcard:*a.example", "a.example x.a.example xa.example"),
    ("wildcard:?.example", "a.example b.example"),
    (r"/^ads-\d+\./", "ads-1.example"),
    (r"/^[^/]A\.example$/$important", "xa.example"),
    (r"regex:^(a|b)\.example$", "a.example b.example"),
    ("a.example CNAME .", EXACT),
    ("a.example. 300 IN CNAME . ; note", EXACT),
    ("*.a.example CNAME .", "x.a.example"),
    ("a.example CNAME .\n*.a.example CNAME *.", WITH_SUBDOMAINS),
    ("$ORIGIN rpz.test.\na.example.rpz.test. CNAME rpz-drop.", EXACT),
    ("rpz.test. 60 IN SOA a. b. 1 2 3 4 5\na.example.rpz.test. 60 IN CNAME .", EXACT),
    (
        "$ORIGIN .\nrpz.test IN SOA a. b. (\n1 2 3 4 5 )\n$ORIGIN example.rpz.test.\n*.a CNAME .",
        "x.a.example",
    ),
    ("[Adblock Plus]\n||a.example^\nb.example", "a.example x.a.example b.example"),
    ("wildcard:*", "a.example x.a.example b.example ads-1.example xa.example"),
];

#[test]
fn each_format_blocks_the_expected_names() {
    for (line, expected) in FORMATS {
        let (lists, report) = parse(line, "");
        assert_eq!(blocked(&lists, &PROBES), *expected, "{line}");
        assert_eq!((report.bad_lines, report.browser_rules), (0, 0), "{line}");
    }
}

#[test]
fn each_format_allows_the_same_names_in_an_allow_list() {
    for (line, allowed) in FORMATS {
        let (lists, _) = parse("example", line);
        let others = PROBES.into_iter().filter(|name| !allowed.split(' ').any(|one| one == *name));
        assert_eq!(blocked(&lists, &PROBES), others.collect::<Vec<_>>().join(" "), "{line}");
    }
}

#[test]
fn an_exception_wins_over_every_block_list() {
    for exception in [
        "@@||a.example^",
        "server=/a.example/#",
        "local-zone: \"a.example.\" always_transparent",
        "@@||a.example^$important",
        r"@@/(^|\.)a\.example$/",
        "a.example CNAME rpz-passthru.\n*.a.example CNAME rpz-passthru.",
    ] {
        let (mut lists, _) = parse(exception, "");
        lists.block.extend("||x.a.example^\n=a.example\nb.example");
        assert_eq!(blocked(&lists, &PROBES), "b.example", "{exception}");
    }
}

#[test]
fn a_browser_rule_is_counted_and_matches_no_name() {
    for line in [
        "a.example##.ad",
        "a.example,b.example#@#.ad",
        "a.example#?#div:has(> a)",
        "##.ad",
        "||a.example/ad.js",
        "||a.example^*/ad.js",
        "||a.example^$script",
        "||a.example^$important,third-party",
        "||a.example:8080^",
        "[Adblock Plus 2.0]\n/example/",
        "[Adblock Plus 2.0]\n.example",
        "[Adblock Plus 2.0]\n.example.",
        "[Adblock Plus 2.0]\n.example|",
        "[Adblock Plus 2.0]\n^a.example^",
        "[Adblock Plus 2.0]\n=a&b",
        "||192.0.2.1/ad.js",
        "||192.0.2.1:8080^",
        r"/^https?:\/\/a\.example/",
        "|https://a.example/",
        "/a.example/ads/",
        "/example/$image",
        "@@||a.example^$script",
    ] {
        let (lists, report) = parse(line, "");
        assert_eq!((report.entries, report.browser_rules, report.bad_lines), (0, 1, 0), "{line}");
        assert!(!lists.allows(&PROBES[0].parse().unwrap()) && blocked(&lists, &PROBES).is_empty());
    }
}

#[test]
fn headers_comments_and_hosts_boilerplate_are_ignored() {
    let text = "[Adblock Plus 2.0]\n! Title\n# note\n######\n; note\n\nserver:\n\
        127.0.0.1 localhost\n255.255.255.255 broadcasthost\nfe80::1%lo0 localhost\nff02::1 ip6-allnodes\n\
        0.0.0.0 0.0.0.0\n$TTL 2h\n@ IN SOA localhost. root.localhost. (\n 1 ; serial\n 6h 1h\n 1w 2h)\n\
        \tIN NS localhost.\n  NS localhost.\n@ SOA a. b. 1 2 3 4 5";
    let (_, report) = parse(text, "");
    assert_eq!(report, ListReport::default());
}

#[test]
fn a_bad_line_is_reported_by_number_and_parsing_continues() {
    let long = format!("/{}/", "(a{99}){99}".repeat(9));
    let bad = [
        ".",
        "*",
        "10.0.0.1 a.example",
        "0.0.0.0",
        "/(/",
        "//",
        "a..example",
        "a.example b.example",
        "address=/a.example/192.0.2.1",
        ".*",
        "||*^",
        "192.*.2.1",
        "a.example CNAME b.example.",
        "<p>a.example</p> is here",
        &long,
    ];
    let (lists, report) = parse(&format!("# note\n{}\n0.0.0.0 b.example <x>", bad.join("\n")), "");
    assert_eq!((report.entries, report.bad_lines), (1, bad.len() + 1));
    assert_eq!(report.first_bad_lines, [2, 3, 4, 5, 6]);
    assert_eq!(blocked(&lists, &PROBES), "b.example");
}

#[test]
fn encoding_case_and_spacing_do_not_change_a_list() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let names = [
        "xn--bcher-kva.example",
        "-a.example",
        "_b.example",
        "c.example",
        "ad1.xn--caf-dma.example",
        "e.example",
    ];
    let clean = "0.0.0.0 bücher.example\n||-a.example^\naddress=/_b.example/\nc.example CNAME .\nad*.café.example\n=e.example\n";
    for saved in [
        clean.into(),
        format!("\u{feff}{clean}").into(),
        clean.replace('\n', "\r\n").into(),
        clean
            .replace('\n', " \t\n  ")
            .replace(" b", "\t\tb")
            .replace(" CNAME ", "\tCNAME  ")
            .into(),
        clean.to_uppercase().into(),
        clean.replace(".example", ".example.").into(),
        clean.replace("ü", "u\u{308}").into(),
        clean.chars().map(|character| character as u8).collect(),
        utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
    ] {
        let saved: Vec<u8> = saved;
        let (lists, report) = parse(&text::decode(&saved), "");
        assert_eq!(
            (blocked(&lists, &names), report.bad_lines),
            (names.join(" "), 0),
            "{}",
            text::decode(&saved)
        );
    }
}

#[test]
fn a_label_with_a_dot_in_it_is_not_two_labels() {
    let (lists, _) = parse("a.example", "");
    assert_eq!(
        blocked(&lists, &[r"a\.example", r"x\.a.example", r"x\.y.a.example"]),
        r"x\.y.a.example"
    );
}

#[test]
fn the_verdict_names_the_list_the_line_and_the_rule() {
    let mut lists = Lists::default();
    lists
        .block
        .push(List::parse("ads.txt", "# ads\nexample\n=a.example\nads-*.example\nexample").into());
    lists.allow.push(List::parse("mine.txt", "*.b.example CNAME .").into());
    for (name, expected) in [
        ("x.a.example", "ads.txt, line 2: example and all below it"),
        ("a.example", "ads.txt, line 3: exactly a.example"),
        ("ads-1.example", "ads.txt, line 4: the pattern ads-*.example"),
        ("x.b.example", "mine.txt, line 1: all below b.example, over 2"),
        ("a.test", ""),
    ] {
        let description = match lists.verdict(&name.parse().unwrap()) {
            Verdict::Unlisted => String::new(),
            Verdict::Blocked(rule) => rule.to_string(),
            Verdict::Allowed(rule, over) => format!("{rule}, over {}", over.unwrap().line),
        };
        assert_eq!(description, expected);
    }
}

#[test]
fn every_name_of_a_large_list_is_found_and_no_other() {
    let (lists, report) =
        parse(&(0..20_000).map(|n| format!("=n{}.example\n", 2 * n)).collect::<String>(), "");
    assert_eq!(report.entries, 20_000);
    assert!(
        (0..40_000)
            .all(|n| lists.blocks(&format!("n{n}.example").parse().unwrap()) == (n % 2 == 0))
    );
}

#[test]
fn thousands_of_wildcards_each_match_only_their_own_names() {
    let (lists, report) =
        parse(&(0..5_000).map(|n| format!("||ab*cd*.w{n}.example^\n")).collect::<String>(), "");
    let names = [
        "abcd.w7.example",
        "x.ab-cdcd.y.w4999.example",
        "xabcd.w7.example",
        "abdc.w7.example",
        "abcd.w5000.example",
    ];
    assert_eq!((blocked(&lists, &names), report.bad_lines), (names[..2].join(" "), 0));
}

#[test]
fn patterns_beyond_the_limit_are_reported_and_the_rest_of_the_list_applies() {
    let patterns: String = (0..900).map(|n| format!("/^{n}-[a-z]{{1,250}}$/\n")).collect();
    let (lists, report) = parse(&(patterns + "a.example"), "");
    assert!((1..900).contains(&report.bad_lines), "{report:?}");
    assert_eq!(blocked(&lists, &["0-a", "899-a", "a.example"]), "0-a a.example");
}
