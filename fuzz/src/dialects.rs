//! Fuzzes the parser of each dialect of block list, with a target for each.

use odoh_formats::text;
use odoh_policy::{List, ListFormat, ListOptions, Lists, Subject, Verdict};
use odoh_testnet::question;

/// Checks that a list's report accounts for what it skipped, that the fast test agrees with the
/// verdict, and that an allow list overrides the same list as a block list.
pub(crate) fn check_as(format: Option<ListFormat>, input: &[u8]) {
    let text = text::decode(input);
    let mut options = ListOptions::default();
    options.format = format;
    let list = std::sync::Arc::new(List::parse_with("", &text, options));
    let skipped: usize = list.report().skipped.iter().map(|lines| lines.count).sum();
    assert!(list.report().bad_lines + list.report().browser_rules <= skipped);
    assert!(skipped <= text.lines().count());

    let mut lists = Lists::default();
    lists.block.push(list.clone());
    let mut allowing = lists.clone();
    allowing.allow.push(list);
    let questions = ["a.example", "ads-1.b.a.example AAAA", "."].map(question);
    let names = questions.iter().map(|asked| Subject::Name(&asked.name, asked.rtype));
    let addresses =
        ["192.0.2.1", "2001:db8::1"].map(|text| Subject::Address(text.parse().unwrap()));
    for subject in names.chain(addresses) {
        // The `explain` command uses the verdict, and queries use the fast test.
        let rule = match lists.verdict_on(subject) {
            Verdict::Blocked(rule) => Some(rule.to_string()),
            Verdict::Allowed(..) | Verdict::Unlisted => None,
        };
        assert_eq!(lists.blocks_subject(subject), rule.is_some());
        assert!(!allowing.blocks_subject(subject));
    }
}

macro_rules! dialect {
    ($name:ident, $format:ident, [$($seed:expr),+]) => {
        #[doc = concat!("Fuzzes lists in the format `", stringify!($format), "`.")]
        pub mod $name {
            /// Checks a list that names this format.
            pub fn check(input: &[u8]) {
                super::check_as(Some(super::ListFormat::$format), input);
            }

            /// Returns samples of the format.
            pub fn seeds() -> Vec<Vec<u8>> {
                vec![$($seed.into()),+]
            }
        }
    };
}

dialect!(
    adguard,
    AdGuard,
    [
        "||a.example^$important\n@@|b.a.example|\n||a.example^$badfilter\n-log.\n://*.b.example^",
        "||*.example^$denyallow=b.example|c,dnstype=~A\n/^a(/.*)?$/$dnsrewrite=NOERROR;A;0.0.0.0\n||192.0.2."
    ]
);
dialect!(
    pihole,
    PiHoleRegex,
    ["(^|\\.)a\\.example$;querytype=!A,MX\n^ads-[[:digit:]]+(?#note);reply=nxdomain"]
);
dialect!(
    dnscrypt,
    Dnscrypt,
    [
        "ads-[0-9]*\n[^a-c\\-]?.example\n=a.example\n*a.example @night\n192.0.*\n2001:db8:*\n192.0.2.0/24",
        "a.example 192.0.2.1\nads-* b.example # note"
    ]
);
dialect!(
    dnsmasq,
    Dnsmasq,
    [
        "address=/a.example/#/0.0.0.0\nserver=/b.a.example/#\nlocal=/*.example/\nserver=/*a/192.0.2.1\nno-resolv"
    ]
);
dialect!(
    unbound,
    Unbound,
    [
        "server:\nlocal-zone: \"example.\" static\nlocal-zone: a.example block_a\nlocal-data: 'b.a.example A 0.0.0.0'"
    ]
);
dialect!(
    rpz,
    Rpz,
    [
        "$ORIGIN rpz.\n@ SOA a b ( 1 2\n 3 4 5 )\n*.example CNAME .\na.example 60 IN CNAME rpz-passthru.\n AAAA ::\n24.0.2.0.192.rpz-ip CNAME .\n48.zz.1.2001.rpz-ip CNAME *."
    ]
);
