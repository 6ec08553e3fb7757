//! Classifies a server's response, and removes every record that is outside the server's zone
//! (RFC 5452 §6) or irrelevant to the question. This is the defence against cache poisoning.

use std::net::{Ipv4Addr, SocketAddr};

use odoh_wire::{Answer, Flags, Message, Name, Question, Rcode, Record, Rrset, Rtype};

use super::delegation::Referral;
use super::reply::Reply;
use crate::limits;
use crate::lookup::{Content, LookupResult};

/// The kind of a response, with the records that survived scrubbing.
pub(super) enum Scrubbed {
    /// Records, an alias, NXDOMAIN or NODATA.
    Answer(Box<Reply>),
    /// A delegation to a zone closer to the name.
    Referral(Box<Referral>),
    /// An answer that is used only if no server gives a better one.
    Doubtful(Doubt, Box<Reply>),
    /// The server is not authoritative for the zone.
    Lame,
    /// The server returned an error for this question.
    Error,
}

/// Why an answer is doubtful. Each variant is more credible than the one before.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Doubt {
    /// The zone's own NS records without AA. A server of the parent zone sends that, but so do some
    /// authoritative servers for NODATA.
    SelfReferral,
    /// NOERROR with neither records nor AA.
    Empty,
    /// NXDOMAIN or NODATA without AA, which a server that lacks the zone may send.
    Denial,
    /// NOERROR with AA, but with nothing from the zone. Broken servers send it both for NODATA and
    /// for failures.
    AuthoritativeEmpty,
    /// The records that were asked for, with a response code that denies their name.
    RecordsWithNxDomain,
    /// Records from a recursive server's cache: RA without AA.
    CachedRecords,
}

/// Groups the records that lie within `zone` into RRsets, and drops the rest.
fn in_bailiwick(records: &[Record], zone: &Name) -> Vec<Rrset> {
    let kept = |record: &&Record| record.name.is_within(zone) && !record.rtype.is_meta();
    let mut sets = Rrset::group(records.iter().filter(kept).cloned());
    for set in &mut sets {
        set.signatures.truncate(limits::SIGNATURES_KEPT);
        // A name has at most one record of each of these types. Keep only the first, so that
        // validation and the answer cannot use different ones.
        if matches!(
            set.rtype,
            Rtype::CNAME | Rtype::DNAME | Rtype::SOA | Rtype::NSEC | Rtype::NSEC3
        ) {
            set.data.truncate(1);
        }
    }
    sets
}

/// Keeps only the RRsets that lead from `name` to its answer. A reply stays in memory while other
/// zones are queried, and its other records could decompress to megabytes.
fn keep_alias_chain(mut sets: Vec<Rrset>, name: &Name, rtype: Rtype) -> Vec<Rrset> {
    let mut kept = Vec::new();
    let mut name = name.clone();
    for _ in 0..=limits::ALIASES {
        let is_relevant = |set: &mut Rrset| match set.name == name {
            true => {
                matches!(rtype, Rtype::ANY | Rtype::RRSIG)
                    || [rtype, Rtype::CNAME].contains(&set.rtype)
            }
            false => set.rtype == Rtype::DNAME && name.is_below(&set.name),
        };
        let start = kept.len();
        kept.extend(sets.extract_if(.., is_relevant).take(limits::SETS_PER_NAME));
        let cname = kept[start..].iter().find(|set| set.rtype == Rtype::CNAME);
        let Some(target) = cname.and_then(|set| set.targets().next()) else { break };
        name = target;
    }
    kept
}

/// Returns the address records of the additional section that lie within `zone`.
fn glue(additional: &[Record], zone: &Name) -> Vec<Rrset> {
    let mut sets = in_bailiwick(additional, zone);
    sets.retain(|set| matches!(set.rtype, Rtype::A | Rtype::AAAA));
    sets
}

/// Returns the authority section's RRsets within `zone`, without signatures that cover no records.
fn authority_sets(section: &[Record], zone: &Name) -> Vec<Rrset> {
    let mut sets = in_bailiwick(section, zone);
    sets.retain(|set| !set.data.is_empty());
    sets
}

/// Finds an RRset of `rtype` at `name` or one of its ancestors.
fn set_above<'a>(sets: &'a [Rrset], name: &Name, rtype: Rtype) -> Option<&'a Rrset> {
    sets.iter().find(|set| set.rtype == rtype && name.is_within(&set.name))
}

fn proofs(sets: &[Rrset]) -> Vec<Rrset> {
    let proofs = sets.iter().filter(|set| matches!(set.rtype, Rtype::NSEC | Rtype::NSEC3));
    proofs.take(limits::PROOFS).cloned().collect()
}

/// Scrubs and classifies the response from `server`, which was asked as an authority for `zone`.
pub(super) fn scrub(
    message: &Message,
    Question { name, rtype, .. }: &Question,
    zone: &Name,
    server: SocketAddr,
) -> Scrubbed {
    let authority = authority_sets(&message.authority, zone);
    let mut reply = Box::new(Reply {
        zone: zone.clone(),
        server,
        rcode: message.rcode,
        answer: keep_alias_chain(in_bailiwick(&message.answer, zone), name, *rtype),
        soa: set_above(&authority, name, Rtype::SOA).cloned(),
        proofs: proofs(&authority),
        glue: Vec::new(),
    });
    let content = reply.content(name, *rtype);
    let cut = zone_cut(message, &authority, name, &reply).filter(|_| content.is_none());
    let ds =
        |ns: &Rrset| authority.iter().find(|set| set.rtype == Rtype::DS && set.name == ns.name);
    // The child zone does not hold its DS records, so following that referral is pointless.
    let is_referral = |ns: &&Rrset| *rtype != Rtype::DS || ns.name != *name;
    if let Some(ns) = cut.filter(is_referral) {
        let ds = ds_of_referral(&ns.name, ds(ns), *reply);
        return Scrubbed::Referral(Box::new(Referral::new(
            ns,
            &glue(&message.additional, zone),
            ds,
        )));
    }
    match (content, message.rcode) {
        (_, Rcode::REFUSED) => Scrubbed::Lame,
        (_, rcode) if !rcode.is_answer() => Scrubbed::Error,
        (Some(Content::Dname(_)), _) => positive(message, reply),
        // YXDOMAIN is valid only with a DNAME (RFC 6672 §2.2).
        (_, Rcode::YXDOMAIN) => Scrubbed::Error,
        // NXDOMAIN contradicts records at the name. For CNAME and ANY queries, the record may be an
        // alias whose target does not exist.
        (Some(Content::Records(_)), Rcode::NXDOMAIN)
            if !matches!(*rtype, Rtype::CNAME | Rtype::ANY) =>
        {
            reply.rcode = Rcode::NOERROR;
            Scrubbed::Doubtful(Doubt::RecordsWithNxDomain, reply)
        }
        (Some(content), _) => {
            if name.is_root() && matches!(content, Content::Records(set) if set.rtype == Rtype::NS)
            {
                reply.glue = glue(&message.additional, zone);
            }
            positive(message, reply)
        }
        (None, _) => match cut {
            // The DS records of the referral, or their absence, answer the DS query.
            Some(ns) => {
                reply.rcode = Rcode::NOERROR;
                reply.answer = ds(ns).into_iter().cloned().collect();
                positive(message, reply)
            }
            None => negative(message, set_above(&authority, name, Rtype::NS).is_some(), reply),
        },
    }
}

/// Returns the NS records of a referral, whatever the response code.
///
/// A referral must lead below the current zone and towards the name. Anything else could loop, or
/// take over an unrelated zone.
fn zone_cut<'a>(
    message: &Message,
    authority: &'a [Rrset],
    name: &Name,
    reply: &Reply,
) -> Option<&'a Rrset> {
    let ns = authority.iter().find(|set| {
        set.rtype == Rtype::NS && set.name != reply.zone && name.is_within(&set.name)
    })?;
    // With an SOA from below the cut, this is a denial by a server that also has the child zone
    // (RFC 2308 §2.2).
    let is_from_child = reply.soa.as_ref().is_some_and(|soa| soa.name.is_within(&ns.name));
    // An authoritative denial may have a stray NS record, and a referral a stray AA bit. Only the
    // referral comes with glue.
    let is_denial = message.flags.has(Flags::AA)
        && (reply.soa.is_some() || reply.rcode == Rcode::NXDOMAIN)
        && !has_glue(ns, &message.additional);
    (!is_from_child && !is_denial && reply.rcode != Rcode::YXDOMAIN).then_some(ns)
}

fn has_glue(ns: &Rrset, additional: &[Record]) -> bool {
    let mut servers = ns.targets().take(limits::NAME_SERVERS_KEPT);
    servers.any(|server| additional.iter().any(|record| record.name == server))
}

fn ds_of_referral(child: &Name, ds: Option<&Rrset>, reply: Reply) -> Option<LookupResult> {
    match ds {
        Some(ds) => Some(LookupResult::new(child.clone(), Rtype::DS, Content::Records(ds.clone()))),
        None if reply.proofs.is_empty() => None,
        None => {
            let denial = Reply { rcode: Rcode::NOERROR, soa: None, ..reply };
            Some(denial.negative_result(child, Rtype::DS))
        }
    }
}

fn positive(message: &Message, reply: Box<Reply>) -> Scrubbed {
    if message.flags.has(Flags::RA) && !message.flags.has(Flags::AA) {
        Scrubbed::Doubtful(Doubt::CachedRecords, reply)
    } else {
        Scrubbed::Answer(reply)
    }
}

/// Classifies a response that has neither records for the name nor a referral. `has_own_ns` says
/// whether it has the NS records of the zone that holds the name.
fn negative(message: &Message, has_own_ns: bool, reply: Box<Reply>) -> Scrubbed {
    let is_denial =
        reply.rcode == Rcode::NXDOMAIN || reply.soa.is_some() || !reply.proofs.is_empty();
    let ns_records = || message.authority.iter().filter(|record| record.rtype == Rtype::NS);
    let has_any_ns = ns_records().next().is_some();
    let refers_to_root = ns_records().any(|record| record.name.is_root())
        && message.authority.iter().all(|record| record.rtype != Rtype::SOA);
    let doubt = match message.flags.has(Flags::AA) {
        // Some old servers signal NODATA with AA and their own NS records.
        true if is_denial || has_own_ns => return Scrubbed::Answer(reply),
        // A referral to the root is how old servers say that they lack the zone, some with AA.
        true if refers_to_root => return Scrubbed::Lame,
        true => Doubt::AuthoritativeEmpty,
        // A parent's server adds a proof that there is no DS record, which denies nothing else.
        false if has_any_ns && reply.soa.is_none() && reply.rcode == Rcode::NOERROR => {
            // NS records of another zone, or from a resolver's cache, show a lame server.
            if !has_own_ns || message.flags.has(Flags::RA) {
                return Scrubbed::Lame;
            }
            Doubt::SelfReferral
        }
        false if is_denial => Doubt::Denial,
        false => Doubt::Empty,
    };
    Scrubbed::Doubtful(doubt, reply)
}

impl Reply {
    /// Scrubs a recursive resolver's answer down to the records for one name. A resolver speaks for
    /// every zone, so the bailiwick is the root.
    pub(crate) fn forwarded(answer: &Answer, name: &Name, rtype: Rtype) -> Self {
        let zone = Name::root();
        let authority = authority_sets(&answer.authority, &zone);
        Self {
            server: (Ipv4Addr::UNSPECIFIED, 0).into(),
            rcode: answer.rcode,
            answer: keep_alias_chain(in_bailiwick(&answer.records, &zone), name, rtype),
            soa: set_above(&authority, name, Rtype::SOA).cloned(),
            proofs: proofs(&authority),
            glue: Vec::new(),
            zone,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_alias_chain_of_an_answer_is_kept() {
        let name: Name = "a.example".parse().unwrap();
        let target: Name = "b.example".parse().unwrap();
        let junk =
            (1_000..6_000).map(|rtype| Rrset::new(name.clone(), Rtype(rtype), 1, Vec::new()));
        let cname = Rrset::new(name.clone(), Rtype::CNAME, 1, vec![target.wire().into()]);
        let sets: Vec<_> =
            junk.chain([cname, Rrset::new(target, Rtype::A, 1, Vec::new())]).collect();
        assert_eq!(
            [Rtype::A, Rtype::ANY].map(|rtype| keep_alias_chain(sets.clone(), &name, rtype).len()),
            [2, 24]
        );
    }
}
