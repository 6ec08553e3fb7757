//! Block and allow lists.

use std::collections::HashMap;
use std::net::IpAddr;

use odoh_wire::Name;

/// The lines of a hosts file that describe the machine, and are not entries.
const OWN_NAMES: &[&str] =
    &["localhost", "localhost.localdomain", "local", "broadcasthost", "0.0.0.0"];

/// Bad lines that a report gives by number. The rest are only counted.
const REPORTED_LINES: usize = 5;

#[derive(Default)]
pub struct Lists {
    pub block: NameList,
    pub allow: NameList,
}

impl Lists {
    /// An allow entry wins over any block entry.
    pub fn blocks(&self, name: &Name) -> bool {
        self.block.contains(name) && !self.allows(name)
    }

    pub fn allows(&self, name: &Name) -> bool {
        self.allow.contains(name)
    }
}

#[derive(Default)]
pub struct NameList(HashMap<Box<[u8]>, Reach>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Exact,
    AndBelow,
}

/// What came of reading one list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListReport {
    pub entries: usize,
    pub bad_lines: usize,
    pub first_bad_lines: Vec<usize>,
}

impl NameList {
    /// Adds the entries of a list. A hosts line stands for exactly its names, and a bare name also
    /// for all below it. A line of any other form is reported and skipped.
    pub fn extend(&mut self, text: &str) -> ListReport {
        let mut report = ListReport::default();
        for (number, line) in (1..).zip(text.lines()) {
            let Some((reach, names)) = parse_line(line) else {
                report.bad_lines += 1;
                if report.first_bad_lines.len() < REPORTED_LINES {
                    report.first_bad_lines.push(number);
                }
                continue;
            };
            report.entries += names.len();
            for name in names {
                let known = self.0.entry(name.wire().into()).or_insert(reach);
                *known = reach.max(*known);
            }
        }
        report
    }

    fn contains(&self, name: &Name) -> bool {
        let covers = |(steps, ancestor): (usize, Name)| {
            self.0.get(ancestor.wire()).is_some_and(|reach| steps == 0 || *reach == Reach::AndBelow)
        };
        !self.0.is_empty() && name.ancestors().enumerate().any(covers)
    }
}

fn parse_line(line: &str) -> Option<(Reach, Vec<Name>)> {
    // A `#` inside a word is no comment: `a.example##.ad` is a browser's rule, not a domain.
    let words = line.split_whitespace().take_while(|word| !word.starts_with(['#', '!', ';']));
    let words: Vec<_> = words.collect();
    let Some((first, names)) = words.split_first() else { return Some((Reach::Exact, vec![])) };
    let without_scope = first.split('%').next().unwrap_or(first);
    let Ok(address) = without_scope.parse::<IpAddr>() else {
        return names.is_empty().then_some((Reach::AndBelow, vec![parse_name(first)?]));
    };
    let commented =
        names.iter().position(|word| word.contains('#')).map_or(names.len(), |at| at + 1);
    let names = names[..commented].iter().filter_map(|word| word.split('#').next());
    let is_own = |name: &str| {
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        OWN_NAMES.contains(&name.as_str()) || (name.starts_with("ip6-") && !name.contains('.'))
    };
    let names: Vec<_> =
        names.filter(|name| !is_own(name)).map(parse_name).collect::<Option<_>>()?;
    let leads_nowhere = address.is_unspecified() || address.is_loopback();
    (commented > 0 && (leads_nowhere || names.is_empty())).then_some((Reach::Exact, names))
}

fn parse_name(text: &str) -> Option<Name> {
    match text.parse().ok()? {
        odoh_formats::Host::Name(name) => name.parse().ok(),
        odoh_formats::Host::Address(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn blocked<'a>(lists: &Lists, names: &'a str) -> Vec<&'a str> {
        names.split(' ').filter(|name| lists.blocks(&name.parse().unwrap())).collect()
    }

    #[test]
    fn hosts_lines_are_exact_and_bare_names_reach_below() {
        let mut lists = Lists::default();
        let text = "127.0.0.1 localhost\nff02::1 ip6-allnodes\n0.0.0.0\tA.example b.example. #c.example\n\
            ::  _d.example#note e.example\n  Bücher.example  \n";
        assert_eq!(lists.block.extend(text), ListReport { entries: 4, ..ListReport::default() });
        let names = "localhost a.example x.a.example b.example c.example _d.example e.example";
        assert_eq!(blocked(&lists, names), ["a.example", "b.example", "_d.example"]);
        assert!(lists.blocks(&"x.xn--bcher-kva.example".parse().unwrap()));
    }

    #[test]
    fn a_bad_line_is_reported_and_blocks_nothing() {
        let mut lists = Lists::default();
        let report =
            lists.block.extend("a.example##.ad\n.\n10.0.0.1 a.example\nb.example\n0.0.0.0\n");
        assert_eq!(
            report,
            ListReport { entries: 1, bad_lines: 4, first_bad_lines: vec![1, 2, 3, 5] }
        );
        assert_eq!(blocked(&lists, "a.example b.example"), ["b.example"]);
    }

    #[test]
    fn allow_wins() {
        let mut lists = Lists::default();
        lists.block.extend("a.example\nx.ok.a.example");
        lists.allow.extend("ok.a.example");
        assert_eq!(blocked(&lists, "a.example ok.a.example x.ok.a.example"), ["a.example"]);
    }
}
