//! Local records, and the choice between forwarding rules.

#![cfg(test)]

use odoh_policy::{ForwardingTable, List, LocalAnswer, LocalNames, NameList, SpecialUse};
use odoh_wire::{Name, Question, Record, zone_text};

fn local(records: &str, hosts: &str) -> Result<LocalNames, &'static str> {
    let mut names = LocalNames::default();
    names.add_hosts(hosts, &"hosts".into(), 60);
    for (line, record) in zone_text::parse(records, &Name::root()).unwrap() {
        names.add(record, &"records".into(), line)?;
    }
    Ok(names)
}

/// Describes the answer to "NAME TYPE". An address in place of the name stands for its reverse
/// name.
fn ask(names: &LocalNames, question: &str) -> String {
    let (name, rtype) = question.split_once(' ').unwrap();
    let name = name.parse().map(Name::reverse).unwrap_or_else(|_| name.parse().unwrap());
    let data =
        |records: &[Record]| records.iter().map(Record::data_text).collect::<Vec<_>>().join(" ");
    match names.answer(&Question::new(name.clone(), rtype.parse().unwrap())) {
        None => "not local".into(),
        Some(LocalAnswer::AliasLoop) => "a loop".into(),
        Some(LocalAnswer::LeadsTo(records, target)) => format!("{}, then {target}", data(&records)),
        Some(LocalAnswer::Records(records)) => {
            assert!(records.first().is_none_or(|first| first.name == name));
            data(&records)
        }
    }
}

#[test]
fn records_hosts_and_wildcards_answer_with_their_reverse_names() {
    let records = "*.dev.example A 10.0.0.9\n*.lab.example A 10.0.0.8\napi.dev.example A 10.0.0.8\n\
        mail.example MX 10 nas.lan\nwww.lan CNAME nas.lan\nout.lan CNAME www.example\n\
        a.lan CNAME b.lan\nb.lan CNAME a.lan\nodd.lan TYPE999 \\# 1 2a\n7.0.0.10.in-addr.arpa PTR chosen.lan";
    let hosts = "127.0.0.1 localhost mine\n10.0.0.5\tNAS.lan. files.lan # note\nfd00::5 nas.lan\n10.0.0.7 *.apps.lan tv.lan";
    let names = local(records, hosts).unwrap();
    for (question, expected) in [
        ("nas.lan A", "10.0.0.5"),
        ("nas.lan AAAA", "fd00::5"),
        ("nas.lan ANY", "10.0.0.5 fd00::5"),
        ("files.lan AAAA", ""),
        ("x.nas.lan A", "not local"),
        ("localhost A", "not local"),
        ("a.b.dev.example A", "10.0.0.9"),
        ("api.dev.example A", "10.0.0.8"),
        ("dev.example A", "not local"),
        ("x.apps.lan A", "10.0.0.7"),
        ("mail.example MX", "10 nas.lan."),
        ("odd.lan TYPE999", r"\# 1 2a"),
        ("www.lan A", "nas.lan. 10.0.0.5"),
        ("www.lan CNAME", "nas.lan."),
        ("out.lan A", "www.example., then www.example."),
        ("a.lan A", "a loop"),
        ("10.0.0.5 PTR", "nas.lan."),
        ("fd00::5 PTR", "nas.lan."),
        ("10.0.0.9 PTR", "dev.example."),
        ("10.0.0.8 PTR", "api.dev.example."),
        ("10.0.0.7 PTR", "chosen.lan."),
        ("127.0.0.1 PTR", "not local"),
    ] {
        assert_eq!(ask(&names, question), expected, "{question}");
    }
    assert_eq!(names.source(&"files.lan".parse().unwrap()), Some(("hosts", 2)));
}

#[test]
fn conflicting_records_and_bad_hosts_lines_are_reported() {
    assert!(local("a.lan CNAME b.lan", "10.0.0.1 a.lan").is_err_and(|why| why.contains("CNAME")));
    let report = LocalNames::default().add_hosts(
        "a.lan 10.0.0.1\n\n10.0.0.1 a.lan b/c\n10.0.0.2",
        &"".into(),
        60,
    );
    assert_eq!((report.entries, report.first_bad_lines), (1, vec![1, 3, 4]));
}

/// Builds a forwarding rule from each string of entries. Its destination is its index.
fn table(forwarding_rules: &[&str]) -> ForwardingTable<usize> {
    let mut table = ForwardingTable::default();
    for (index, rules) in forwarding_rules.iter().enumerate() {
        let mut names = NameList::default();
        names.push(
            List::from_rules("", &(1..).zip(rules.split(' ')).collect::<Vec<_>>()).unwrap().into(),
        );
        table.push(names, index);
    }
    table
}

#[test]
fn the_most_specific_entry_chooses_the_forwarding_rule() {
    let mut table = table(&[
        ".",
        "corp.example",
        "lab.corp.example",
        "/^db/",
        "=db.corp.example =lab.corp.example",
        "corp.example",
    ]);
    let mut listed = NameList::default();
    listed.extend("||shop.example^\n@@||pay.shop.example^");
    table.push(listed, 6);
    for (name, destination) in [
        ("other.example", 0),
        ("www.corp.example", 1),
        ("x.lab.corp.example", 2),
        ("db2.lab.corp.example", 3),
        ("db.corp.example", 4),
        ("lab.corp.example", 4),
        ("www.shop.example", 6),
        ("pay.shop.example", 0),
    ] {
        assert_eq!(
            table.find(&name.parse().unwrap()).map(|(destination, _)| *destination),
            Some(destination),
            "{name}"
        );
    }
    assert_eq!(List::from_rules("", &[(7, "a.example"), (7, "a.example/path")]).err(), Some(1));
}

#[test]
fn a_special_use_name_is_forwarded_only_by_a_specific_entry() {
    for (rule, name, is_forwarded) in [
        (".", "nas.home.arpa", false),
        ("arpa", "nas.home.arpa", false),
        ("home.arpa", "nas.home.arpa", true),
        ("1.168.192.in-addr.arpa", "5.1.168.192.in-addr.arpa", true),
        ("=db.internal", "db.internal", true),
        ("db*.internal", "db1.internal", true),
        ("/./", "secret.onion", false),
        (".", "printer", false),
        ("printer", "printer", true),
    ] {
        let table = table(&[rule]);
        let name = name.parse().unwrap();
        let (_, entry) = table.find(&name).unwrap();
        assert_eq!(entry.overrides(&SpecialUse::standard(), &name), is_forwarded, "{rule}");
    }
}
