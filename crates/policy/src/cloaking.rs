//! dnscrypt-proxy's cloaking files, in which each line gives the names that match a pattern an
//! address or an alias: `*.lan 192.168.1.5` or `www.google.* forcesafesearch.google.com`.

use std::collections::HashMap;

use odoh_formats::Host;
use odoh_wire::{Name, Record, Rtype};

use crate::lists::ListBuilder;
use crate::{ListReport, NameList, SkipReason};

/// The rules of one cloaking file.
pub(crate) struct CloakingFile {
    patterns: NameList,
    /// The records of each pattern, by the line on which the pattern first stands. Their owner is
    /// the root, in place of the name that is asked for.
    records: HashMap<usize, Vec<Record>>,
    /// The domains that the patterns name.
    pub(crate) domains: Vec<Name>,
    pub(crate) report: ListReport,
}

impl CloakingFile {
    pub(crate) fn parse(text: &str, origin: &str, ttl: u32) -> Self {
        let mut file = Self {
            patterns: NameList::default(),
            records: HashMap::new(),
            domains: Vec::new(),
            report: ListReport::default(),
        };
        let mut patterns = ListBuilder::default();
        let mut first_lines = HashMap::new();
        for (number, line) in (1..).zip(text.lines()) {
            let content = line.split('#').next().unwrap_or(line).to_lowercase();
            let added = match content.split_whitespace().collect::<Vec<_>>()[..] {
                [] => continue,
                [pattern, destination] => parse_record(destination, ttl).and_then(|record| {
                    if !first_lines.contains_key(pattern) {
                        let domain = patterns.add_dnscrypt_pattern(pattern, number)?;
                        file.domains.extend(domain.and_then(|domain| domain.parse().ok()));
                    }
                    let first_line = *first_lines.entry(pattern.to_owned()).or_insert(number);
                    add_record(file.records.entry(first_line).or_default(), record)
                }),
                _ => Err(SkipReason::Invalid),
            };
            match added {
                Ok(()) => file.report.entries += 1,
                Err(reason) => file.report.note_skipped(reason, number),
            }
        }
        file.patterns.push(patterns.build(origin).into());
        file
    }

    /// Returns the records for `name`, with the origin and line of their rule.
    pub(crate) fn find(&self, name: &Name) -> Option<(&[Record], &str, usize)> {
        let found = self.patterns.find_domain_first(name)?;
        let records = self.records.get(&found.line)?;
        // `a.example safe.a.example` covers its own destination, which must be resolved as usual.
        let first = records.first()?;
        let is_destination = first.data.target(first.rtype).as_ref() == Some(name);
        (!is_destination).then_some((records, found.origin, found.line))
    }
}

fn parse_record(destination: &str, ttl: u32) -> Result<Record, SkipReason> {
    match destination.parse().map_err(|_| SkipReason::Invalid)? {
        Host::Address(address) => Ok(Record::address(Name::root(), ttl, address)),
        Host::Name(alias) => {
            let alias: Name = alias.parse().map_err(|_| SkipReason::Invalid)?;
            Ok(Record::new(Name::root(), Rtype::CNAME, ttl, alias.wire()))
        }
    }
}

/// Adds a record to those of a pattern. An alias cannot stand beside another record.
fn add_record(records: &mut Vec<Record>, record: Record) -> Result<(), SkipReason> {
    if records.contains(&record) {
        return Ok(());
    }
    let is_alias = |record: &Record| record.rtype == Rtype::CNAME;
    if records.first().is_some_and(|first| is_alias(first) || is_alias(&record)) {
        return Err(SkipReason::Invalid);
    }
    records.push(record);
    Ok(())
}
