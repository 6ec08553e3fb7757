//! Each dialect's rules mean what its publisher's documentation says.

#![cfg(test)]

use odoh_policy::{
    List, ListFormat, ListOptions, Lists, LocalAnswer, LocalNames, SkipReason, Subject,
};
use odoh_wire::{Class, Question, Rtype};

fn block_lists(texts: &[&str], format: Option<ListFormat>) -> Lists {
    let mut options = ListOptions::default();
    options.format = format;
    let mut lists = Lists::default();
    for text in texts {
        lists.block.push(List::parse_with("test", text, options).into());
    }
    lists
}

/// Checks verdicts such as `+a.example -b.example/AAAA +192.0.2.1`, where `+` means blocked.
#[track_caller]
fn assert_verdicts(lists: &Lists, verdicts: &str, context: &str) {
    for verdict in verdicts.split_whitespace() {
        let (sign, subject) = verdict.split_at(1);
        let (name, rtype) = subject.split_once('/').unwrap_or((subject, "A"));
        let is_blocked = match name.parse() {
            Ok(address) => lists.blocks_subject(Subject::Address(address)),
            Err(_) => {
                lists.blocks_subject(Subject::Name(&name.parse().unwrap(), rtype.parse().unwrap()))
            }
        };
        assert_eq!(is_blocked, sign == "+", "{verdict} with {context}");
    }
}

/// Checks each list twice: with its format detected, and with it named.
#[track_caller]
fn assert_dialect(format: ListFormat, cases: &[(&str, &str)]) {
    for (text, verdicts) in cases {
        for format in [None, Some(format)] {
            let lists = block_lists(&[text], format);
            let report = lists.block.iter().next().unwrap().report();
            assert_eq!(report.skipped, [], "{text} as {format:?}");
            assert_verdicts(&lists, verdicts, &format!("{text} as {format:?}"));
        }
    }
}

#[test]
fn adguard_anchors_and_wildcards() {
    assert_dialect(
        ListFormat::AdGuard,
        &[
            ("||air.example.", "-air.example -www.air.example +air.example.net +x.air.example.a.b"),
            ("||a.example", "+a.example +x.a.example +a.example.net +a.examples -xa.example"),
            ("||check-", "+check-1.example +www.check-1.example -recheck-1.example"),
            ("|ads-", "+ads-1.example -x.ads-1.example"),
            ("-log.example^", "+eu-log.example -log.example -eu-log.example.net"),
            ("ample.org|", "+example.org -example.org.net"),
            (".a.example^", "+x.a.example -a.example"),
            ("|a.example|", "+a.example -x.a.example"),
            ("||a.example^*", "+a.example -a.example.net"),
            ("||*ads*.example^", "+ads.example +x.myads1.y.example -ads.example.net"),
            ("||a.*^", "+a.example +x.a.b.c -xa.example"),
            ("||*.a.", "+x.a.example -a.example"),
            ("://a.example^", "+a.example -x.a.example"),
            ("://*.a.example^", "+x.a.example -a.example"),
            ("||x^\n||y^\n-ads.\n.track.", "+my-ads.example -ads.example +a.track.b -track.b"),
            ("||bücher.example.", "+xn--bcher-kva.example.net -xn--bcher-kva.example"),
            (r"/^(.*\.)?win\d\.example(/.*)?$/", "+win1.example -win.example"),
            (
                "||192.0.2.1^\n||198.51.100.",
                "+192.0.2.1 -192.0.2.10 +198.51.100.7 -198.51.100.7.example",
            ),
        ],
    );
}

#[test]
fn adguard_modifiers() {
    assert_dialect(
        ListFormat::AdGuard,
        &[
            (
                "@@||a.example^\n||x.a.example^$important\n||y.a.example^",
                "+x.a.example -y.a.example",
            ),
            ("@@||a.example^$important\n||x.a.example^$important", "-x.a.example"),
            ("||a.example^$badfilter\n||a.example^\n||x.a.example^", "-a.example +x.a.example"),
            ("||a.example^$important\n||a.example^$badfilter", "+a.example"),
            ("||a.example^\n@@||a.example^\n@@||a.example^$badfilter", "+a.example"),
            (
                "||a*.example^\n/^b/\n||a*.example^$badfilter\n/^b/$badfilter",
                "-a.example -b.example",
            ),
            (
                "||example^$denyallow=a.example|B.example",
                "+example +c.example -a.example -x.b.example",
            ),
            ("||example^$denyallow=a.example\n||x.a.example^", "+x.a.example"),
            ("*$denyallow=com|net", "+a.example -a.com"),
            ("||example^\n@@*$denyallow=a.example", "+a.example -b.example"),
            ("||a.example^$dnstype=AAAA|https", "-a.example +a.example/AAAA +x.a.example/HTTPS"),
            ("||a.example^$dnstype=~A|~CNAME", "-a.example -a.example/CNAME +a.example/MX"),
            ("||a.example^$dnstype=~A|MX", "+a.example/MX -a.example/TXT"),
            ("$dnstype=ANY", "+a.example/ANY -a.example"),
            ("||a.example^\n@@||a.example^$dnstype=MX", "+a.example -a.example/MX"),
            ("|a^$dnsrewrite=REFUSED\n|b^$dnsrewrite=::\n|c^$dnsrewrite=NXDOMAIN;;", "+a +b +c"),
            ("|a^$dnsrewrite=NOERROR;A;0.0.0.0\n|b^$dnsrewrite=ad-block.dns.adguard.com", "+a +b"),
            ("|a^$dnsrewrite=NXDOMAIN\n@@|a^", "+a"),
            ("|a^$dnsrewrite=NXDOMAIN\n@@|a^$dnsrewrite\n|b^\n@@|b^$dnsrewrite", "-a +b"),
        ],
    );
}

#[test]
fn priorities_and_badfilter_reach_across_lists_but_an_allow_list_wins() {
    let texts = ["||a.example^$important\n||b.example^", "@@||a.example^\n||b.example^$badfilter"];
    let mut lists = block_lists(&texts, None);
    assert_verdicts(&lists, "+a.example -b.example", "two lists");
    lists.allow.extend("a.example");
    assert_verdicts(&lists, "-a.example", "an allow list");
}

#[test]
fn no_exception_overrides_the_user_s_own_rule() {
    let mut lists = block_lists(&["@@||example^$important\n||b.test^"], None);
    let own = List::from_own_rules("own", &[(1, "a.example"), (2, "||b.test^$badfilter")]);
    lists.block.push(own.unwrap().into());
    assert_verdicts(&lists, "+x.a.example -b.test", "own rules");
}

#[test]
fn pihole_expressions() {
    assert_dialect(
        ListFormat::PiHoleRegex,
        &[
            (r"^(.+[_.-])?telemetry[_.-]", "+eu.telemetry.example -mytelemetry.example"),
            (r"(^|\.)A\.example$", "+a.example +x.a.example -xa.example"),
            (r"^ad[[:digit:]]{2}\.", "+ad12.example -ad1.example"),
            (".*tracker.*", "+trackers.example -track.example"),
            ("^x\n^y\nads?[0-9]+", "+myad1.example -ads.example"),
            (r"^a(?#the first letter)\.", "+a.example"),
            (r"^a\.;querytype=AAAA,MX", "-a.example +a.example/AAAA +a.example/MX"),
            (".*;querytype=!A", "-a.example +a.example/TXT"),
            (".*;querytype=OTHER;reply=NXDOMAIN", "-a.example/TXT +a.example/CAA"),
        ],
    );
}

#[test]
fn dnscrypt_patterns() {
    assert_dialect(
        ListFormat::Dnscrypt,
        &[
            ("ads[0-9]*", "+ads1.example -ads.example -x.ads1.example"),
            (r"[a-z0-9\-_]*.cdn.example", "+x.cdn.example +-.cdn.example -cdn.example"),
            ("ad[^0-9].example", "+adx.example -ad1.example"),
            ("ad?.example", "+adx.example -ad.example"),
            ("ads.*\n*casino*", "+ads.example -x.ads.example +mycasinos.example"),
            ("*.a.example\n=b.example", "+a.example +x.a.example +b.example -x.b.example"),
        ],
    );
}

#[test]
fn naming_the_format_settles_what_is_ambiguous() {
    for (text, format, detected, named) in [
        ("a.example", ListFormat::AdGuard, "+x.a.example", "+a.example -x.a.example"),
        ("a.example", ListFormat::PiHoleRegex, "-xa.example.net", "+xa.example.net"),
        ("*a.example", ListFormat::Dnscrypt, "+xa.example", "+a.example -xa.example"),
        ("ads.", ListFormat::AdGuard, "+x.ads -myads.example", "-x.ads +myads.example"),
    ] {
        assert_verdicts(&block_lists(&[text], None), detected, text);
        assert_verdicts(&block_lists(&[text], Some(format)), named, text);
    }
}

#[test]
fn an_exact_allow_list_does_not_cover_subdomains() {
    let mut options = ListOptions::default();
    options.exact = true;
    let mut lists = block_lists(&["example"], None);
    lists.allow.push(List::parse_with("test", "a.example\n*.b.example", options).into());
    assert_verdicts(&lists, "-a.example +x.a.example -x.b.example", "an exact list");
}

#[test]
fn addresses_and_networks() {
    assert_dialect(
        ListFormat::Addresses,
        &[
            ("192.0.2.1", "+192.0.2.1 -192.0.2.2 +::ffff:192.0.2.1"),
            ("10.*\n192.0.2.*", "+10.9.8.7 +192.0.2.255 -192.0.3.0 -10.example -192.0.2.example"),
            ("2001:db8:*\nfe80:*", "+2001:db8::1 -2001:db9::1 +fe80::1"),
            (
                "10.0.0.0/8 ; SBL1\n10.1.0.0/16\n10.1.2.3/24",
                "+10.2.0.0 +10.1.3.0 +10.1.2.0 -11.0.0.0",
            ),
            ("::/0", "+2001:db8::1 -192.0.2.1"),
        ],
    );
    let mut lists = block_lists(&["192.0.2.0/24"], None);
    lists.allow.extend("192.0.2.1");
    assert_verdicts(&lists, "-192.0.2.1 +192.0.2.2", "an allowed address");
}

#[test]
fn in_dnsmasq_the_closest_rule_wins() {
    assert_dialect(
        ListFormat::Dnsmasq,
        &[
            ("server=/a/#\naddress=/b.a/\nserver=/c.b.a/#", "-a +b.a +x.b.a -c.b.a"),
            ("address=/#/#\nserver=/a/#", "+b -a"),
            ("address=/*.a/#", "-a +x.a"),
            ("address=/*a.example/", "+a.example +xa.example -b.example"),
            ("address=/a/\nserver=/a/#", "-a"),
        ],
    );
    let forwarded = block_lists(&["address=/a/\nserver=/b.a/192.0.2.1"], None);
    assert_verdicts(&forwarded, "+a -b.a", "a forwarded domain");
}

#[test]
fn in_unbound_the_closest_zone_decides_by_its_type() {
    let inner = |kind: &str| {
        format!(
            "local-data: \"d.b.a A 0.0.0.0\"\nlocal-zone: a static\nlocal-zone: \"b.a.\" {kind}"
        )
    };
    let blocking = "deny refuse static redirect inform_deny inform_redirect always_deny \
                    always_refuse always_nxdomain always_nodata always_null";
    for (kinds, verdicts) in [
        (blocking, "+b.a +x.b.a"),
        ("nodefault", "+b.a"),
        ("transparent inform noview", "+a -b.a +d.b.a +d.b.a/MX -x.d.b.a"),
        ("typetransparent", "-b.a +d.b.a -d.b.a/MX"),
        ("always_transparent", "-b.a -d.b.a"),
        ("block_a", "+b.a -b.a/AAAA +a/AAAA"),
    ] {
        kinds
            .split(' ')
            .for_each(|kind| assert_dialect(ListFormat::Unbound, &[(&inner(kind), verdicts)]));
    }
}

#[test]
fn in_a_policy_zone_the_closest_rule_wins() {
    assert_dialect(
        ListFormat::Rpz,
        &[
            ("*.a CNAME rpz-passthru.\nb.a CNAME .", "+b.a -c.a"),
            ("*.a CNAME .\nb.a CNAME b.a.\n*.c.a CNAME rpz-passthru.", "-a -b.a +c.a -x.c.a"),
            ("a A 0.0.0.0\n  IN AAAA ::\n  AAAA ::", "+a -in -aaaa"),
            ("ns CNAME .\n163.example CNAME .", "+ns +163.example"),
            (
                "24.0.2.0.192.rpz-ip CNAME .\n32.1.2.0.192.rpz-ip CNAME rpz-passthru.",
                "+192.0.2.2 -192.0.2.1",
            ),
            (
                "24.0.2.0.192.rpz-ip CNAME rpz-passthru.\n32.1.2.0.192.rpz-ip CNAME .",
                "-192.0.2.2 +192.0.2.1",
            ),
            (
                "48.zz.1.db8.2001.rpz-ip CNAME .\n128.1.zz.rpz-ip CNAME .",
                "+2001:db8:1::9 -2001:db8:2::9 +::1",
            ),
        ],
    );
}

#[test]
fn only_a_real_exception_reaches_other_lists_and_only_where_it_is_closest() {
    let zones =
        "local-zone: a transparent\nlocal-zone: b always_transparent\nlocal-zone: x.b static";
    assert_verdicts(&block_lists(&[zones, "a\nb"], None), "+a -b +x.b", "two lists");
}

#[test]
fn each_skipped_line_is_counted_under_its_true_reason() {
    use SkipReason::*;
    for (text, reason) in [
        ("||a.example^$client='TV, upstairs'", ForSomeClients),
        ("||a.example^$ctag=device_tv", ForSomeClients),
        ("||a.example^$third-party", BrowserOnly),
        ("||a.example^$importnat", Unsupported),
        ("||a.example^$dnstype=NOPE", Invalid),
        ("||a.example^$dnsrewrite=192.0.2.1", Redirect),
        ("||a.example^$dnsrewrite=b.example", Redirect),
        (r"^(a)\1\.example$", BadRegex),
        ("^a;invert", Unsupported),
        ("^a;reply=192.0.2.1", Redirect),
        ("*.a.example @night", Scheduled),
        ("ads[0-9", Invalid),
        ("192.0.2.0/33", Invalid),
        ("192.0.2.1 a.example", Redirect),
        ("address=/a/\nno-resolv", ServerSetting),
        ("local-zone: a static\nverbosity: 1", ServerSetting),
        ("ns.example.rpz-nsdname CNAME .", Unsupported),
        ("a.example CNAME rpz-tcp-only.", Unsupported),
    ] {
        let list = List::parse("test", text);
        let skipped: Vec<_> = list
            .report()
            .skipped
            .iter()
            .map(|lines| (lines.reason, lines.first_lines.clone()))
            .collect();
        assert_eq!(skipped, [(reason, vec![text.lines().count()])], "{text}");
    }
}

#[test]
fn reaching_a_limit_says_which() {
    let lines = |count, line: fn(usize) -> String| (0..count).map(line).collect::<String>();
    for (text, reason) in [
        (lines(900, |n| format!("^{n}-[a-z]{{1,250}}$\n")), SkipReason::TooManyRegexes),
        (lines(20_001, |n| format!("||n{n}.example\n")), SkipReason::TooManyWildcards),
        (lines(17, |n| format!("||a^$dnstype=TYPE{n}\n")), SkipReason::TooManyTypeSets),
    ] {
        let lists = block_lists(&[&text], None);
        assert_eq!(lists.block.iter().next().unwrap().report().skipped[0].reason, reason);
        if reason == SkipReason::TooManyWildcards {
            assert_verdicts(
                &lists,
                "+n0.example.net +n20000.example -n20000.example.net",
                "a full list",
            );
        }
    }
}

#[test]
fn a_cloaking_file_gives_local_records() {
    let text = "a.example 192.0.2.1\nA.example 192.0.2.2 # twice\n=x.a.example ::1\n\
                www.search.* safe.search.example\nvideo.example kids.video.example\nalone\n";
    let mut local = LocalNames::default();
    let report = local.add_cloaking(text, "cloaking.txt", 60);
    assert_eq!((report.entries, report.first_bad_lines), (5, vec![6]));
    for (name, expected) in [
        ("y.a.example", "y.a.example. 60 IN A 192.0.2.1, y.a.example. 60 IN A 192.0.2.2"),
        ("x.a.example", ""),
        ("www.search.test", "leads to safe.search.example."),
        ("m.video.example", "leads to kids.video.example."),
        ("kids.video.example", "not local"),
    ] {
        let question = Question { name: name.parse().unwrap(), rtype: Rtype::A, class: Class::IN };
        let answer = match local.answer(&question) {
            Some(LocalAnswer::Records(records)) => {
                records.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
            }
            Some(LocalAnswer::LeadsTo(_, target)) => format!("leads to {target}"),
            Some(LocalAnswer::AliasLoop) => "a loop".into(),
            None => "not local".into(),
        };
        assert_eq!(answer, expected, "{name}");
    }
}
