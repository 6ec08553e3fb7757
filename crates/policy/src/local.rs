//! Local records: the operator's own data, which overrides what the DNS has at the same names.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use odoh_formats::Host;
use odoh_wire::{Name, Question, Record, Rtype};

use crate::cloaking::CloakingFile;
use crate::{ListReport, SkipReason, hosts};

/// The most local CNAME records followed for one question. Real chains are far shorter, so the
/// limit serves to end loops.
const MAX_ALIASES: usize = 8;

/// The local records from a configuration and its hosts files, indexed by name.
#[derive(Default)]
pub struct LocalNames {
    nodes: HashMap<Name, Node>,
    /// Every name that has a local name below it.
    ancestors: HashSet<Name>,
    /// The cloaking files, which apply to the names that have no node.
    cloaking: Vec<CloakingFile>,
}

/// The records at one name.
struct Node {
    records: Vec<Record>,
    /// Where the first record was written.
    source: Source,
    kind: NodeKind,
}

/// A line of a configuration file or hosts file.
#[derive(Clone)]
struct Source {
    origin: Arc<str>,
    line: usize,
}

/// How a node came to exist. A node replaces one of an earlier kind at the same name.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum NodeKind {
    /// A PTR record generated from the address record of a wildcard.
    ReverseOfWildcard,
    /// A PTR record generated from the address record of an ordinary name.
    Reverse,
    /// Records that the operator wrote.
    Explicit,
}

/// The result of looking up a local name.
pub enum LocalAnswer {
    /// The complete answer: any CNAME records, then the records of the requested type, if any.
    Records(Vec<Record>),
    /// A chain of CNAME records and the name at its end, which is not local and must be resolved.
    LeadsTo(Vec<Record>, Name),
    /// The local CNAME records form a loop, or a chain that is too long to follow.
    AliasLoop,
}

impl LocalNames {
    /// Adds a record that was written at `line` of `origin`. An address record also gets a PTR
    /// record for reverse look-ups. A duplicate is ignored.
    ///
    /// # Errors
    ///
    /// Returns a message for the operator if a CNAME would share its name with another record, or
    /// if the record's type cannot be served.
    pub fn add(
        &mut self,
        record: Record,
        origin: &Arc<str>,
        line: usize,
    ) -> Result<(), &'static str> {
        let existing = match self.nodes.get(&record.name) {
            Some(node) if node.kind == NodeKind::Explicit => &node.records[..],
            _ => &[],
        };
        if existing.iter().any(|other| other.rtype == record.rtype && other.data == record.data) {
            return Ok(());
        }
        if let Some(other) = existing.first()
            && (other.rtype == Rtype::CNAME || record.rtype == Rtype::CNAME)
        {
            return Err("a name with a CNAME can have no other record");
        }
        if record.rtype.is_meta() || record.rtype == Rtype::DNAME {
            return Err("expected a type that holds data. For a DNAME, use a wildcard");
        }
        let source = Source { origin: origin.clone(), line };
        if matches!(record.rtype, Rtype::A | Rtype::AAAA) {
            self.add_reverse(&record, &source);
        }
        match self.nodes.get_mut(&record.name) {
            Some(node) if node.kind == NodeKind::Explicit => node.records.push(record),
            _ => self.insert(record, source, NodeKind::Explicit),
        }
        Ok(())
    }

    /// Generates the PTR record for an address record. An address points to the first name that
    /// has it. If only a wildcard has it, it points to the wildcard's parent.
    fn add_reverse(&mut self, record: &Record, source: &Source) {
        let (host, kind) = match record.name.parent() {
            Some(parent) if record.name.is_wildcard() => (parent, NodeKind::ReverseOfWildcard),
            _ => (record.name.clone(), NodeKind::Reverse),
        };
        for address in record.data.addresses(record.rtype) {
            // These addresses identify no host, and their reverse names are special-use names.
            let is_localhost = address == Ipv4Addr::LOCALHOST || address == Ipv6Addr::LOCALHOST;
            if is_localhost || address.is_unspecified() {
                continue;
            }
            let reverse = Name::reverse(address);
            if self.nodes.get(&reverse).is_none_or(|node| node.kind < kind) {
                let pointer = Record::new(reverse, Rtype::PTR, record.ttl, host.wire());
                self.insert(pointer, source.clone(), kind);
            }
        }
    }

    /// Creates a node with one record, replacing any node at the same name.
    fn insert(&mut self, record: Record, source: Source, kind: NodeKind) {
        self.ancestors.extend(record.name.ancestors().skip(1));
        self.nodes.insert(record.name.clone(), Node { records: vec![record], source, kind });
    }

    /// Adds the addresses of a hosts file, in which a name may start with `*.`. Invalid lines and
    /// names are skipped and reported.
    pub fn add_hosts(&mut self, text: &str, origin: &Arc<str>, ttl: u32) -> ListReport {
        let mut report = ListReport::default();
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            let Some((address, names)) = hosts::parse_line(line) else {
                if !line.is_empty() && !line.starts_with('#') {
                    report.note_skipped(SkipReason::Invalid, number);
                }
                continue;
            };
            let mut is_bad = false;
            for name in names {
                let record = host_record(name, ttl, address);
                if record.is_some_and(|record| self.add(record, origin, number).is_ok()) {
                    report.entries += 1;
                } else {
                    is_bad = true;
                }
            }
            if is_bad {
                report.note_skipped(SkipReason::Invalid, number);
            }
        }
        report
    }

    /// Adds the rules of one of dnscrypt-proxy's cloaking files. Invalid lines are skipped and
    /// reported.
    pub fn add_cloaking(&mut self, text: &str, origin: &str, ttl: u32) -> ListReport {
        let mut file = CloakingFile::parse(text, origin, ttl);
        let domains = std::mem::take(&mut file.domains);
        self.ancestors.extend(domains.iter().flat_map(|domain| domain.ancestors().skip(1)));
        let report = file.report.clone();
        self.cloaking.push(file);
        report
    }

    /// Returns the records that make `name` local, with their origin and line.
    fn find(&self, name: &Name) -> Option<(&[Record], &str, usize)> {
        match self.node(name) {
            Some(Node { records, source, .. }) => Some((records, &source.origin, source.line)),
            None => self.cloaking.iter().find_map(|file| file.find(name)),
        }
    }

    /// Returns the node at `name`, or else the node of the closest wildcard above it.
    fn node(&self, name: &Name) -> Option<&Node> {
        // Most configurations have no local names, and every query comes through here.
        if self.nodes.is_empty() {
            return None;
        }
        self.nodes.get(name).or_else(|| {
            name.ancestors()
                .skip(1)
                .filter(|ancestor| self.ancestors.contains(ancestor))
                .find_map(|ancestor| self.nodes.get(&ancestor.wildcard()?))
        })
    }

    /// Returns the origin and line of the record that makes `name` local, if it is local.
    pub fn source(&self, name: &Name) -> Option<(&str, usize)> {
        self.find(name).map(|(_, origin, line)| (origin, line))
    }

    /// Returns whether a local name lies below `name`. If one does, `name` must not be answered
    /// with NXDOMAIN, which would deny everything below it too (RFC 8020).
    pub fn has_descendants(&self, name: &Name) -> bool {
        self.ancestors.contains(name)
    }

    /// Answers a question from the local records, following local CNAME records. Returns `None` if
    /// the name is not local.
    pub fn answer(&self, question: &Question) -> Option<LocalAnswer> {
        let is_requested =
            |record: &Record| question.rtype == record.rtype || question.rtype == Rtype::ANY;
        let (mut local, ..) = self.find(&question.name)?;
        let mut name = question.name.clone();
        let mut records = Vec::new();
        for _ in 0..=MAX_ALIASES {
            // The records of a wildcard take the name that was looked up as their owner.
            let with_owner = |record: &Record| Record { name: name.clone(), ..record.clone() };
            if let Some(alias) = local.first()
                && alias.rtype == Rtype::CNAME
                && !is_requested(alias)
                && let Some(target) = alias.data.target(alias.rtype)
            {
                records.push(with_owner(alias));
                let Some((next, ..)) = self.find(&target) else {
                    return Some(LocalAnswer::LeadsTo(records, target));
                };
                local = next;
                name = target;
            } else {
                let requested = local.iter().filter(|record| is_requested(record));
                records.extend(requested.map(with_owner));
                return Some(LocalAnswer::Records(records));
            }
        }
        Some(LocalAnswer::AliasLoop)
    }
}

/// Creates the address record for a name in a hosts file. Returns `None` unless `text` is a host
/// name, with or without `*.` in front.
fn host_record(text: &str, ttl: u32, address: IpAddr) -> Option<Record> {
    let Ok(Host::Name(_)) = text.strip_prefix("*.").unwrap_or(text).parse() else { return None };
    Some(Record::address(text.parse().ok()?, ttl, address))
}
