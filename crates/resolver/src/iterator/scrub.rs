//! What a server's reply may be believed about: its own zone, and only what was asked.

use std::net::{Ipv4Addr, SocketAddr};

use odoh_wire::{Answer, Flags, Message, Name, Question, Rcode, Record, Rrset, Rtype};

use super::reply::Reply;
use crate::limits;
use crate::lookup::{Content, LookupResult};

pub(super) enum Scrubbed {
    Answer(Box<Reply>),
    Referral(Box<Referral>),
    /// From a resolver's cache rather than an authority. Used if nothing better comes.
    Recursive(Box<Reply>),
    /// NOERROR with nothing in it: a broken server's NODATA, or its way to fail.
    Empty(Box<Reply>),
    /// The server does not serve the zone.
    Lame,
    /// The server failed for this question.
    Error,
}

pub(super) struct Referral {
    pub(super) ns: Rrset,
    pub(super) glue: Vec<Rrset>,
    pub(super) ds: Option<LookupResult>,
}

fn in_bailiwick(records: &[Record], zone: &Name) -> Vec<Rrset> {
    let kept = |record: &&Record| record.name.is_within(zone) && !record.rtype.is_meta();
    let mut sets = Rrset::group(records.iter().filter(kept).cloned());
    for set in &mut sets {
        set.signatures.truncate(limits::SIGNATURES_KEPT);
        // A name has one of each of these. Which of several is meant, nobody can know.
        if matches!(
            set.rtype,
            Rtype::CNAME | Rtype::DNAME | Rtype::SOA | Rtype::NSEC | Rtype::NSEC3
        ) {
            set.data.truncate(1);
        }
    }
    sets
}

/// The sets that lead from the name to its answer. A reply is held while other zones are asked, and
/// the rest of it could expand to megabytes.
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

fn glue(ns: &Rrset, additional: &[Record], zone: &Name) -> Vec<Rrset> {
    let servers: Vec<_> = ns.targets().take(limits::NAME_SERVERS).collect();
    let mut sets = in_bailiwick(additional, zone);
    sets.retain(|set| matches!(set.rtype, Rtype::A | Rtype::AAAA) && servers.contains(&set.name));
    sets.iter_mut().for_each(|set| set.data.truncate(limits::ADDRESSES_PER_SERVER / 2));
    sets
}

fn authority_sets(section: &[Record], zone: &Name) -> Vec<Rrset> {
    let mut sets = in_bailiwick(section, zone);
    sets.retain(|set| !set.data.is_empty());
    sets
}

fn set_above<'a>(sets: &'a [Rrset], name: &Name, rtype: Rtype) -> Option<&'a Rrset> {
    sets.iter().find(|set| set.rtype == rtype && name.is_within(&set.name))
}

fn proofs(sets: &[Rrset]) -> Vec<Rrset> {
    let proofs = sets.iter().filter(|set| matches!(set.rtype, Rtype::NSEC | Rtype::NSEC3));
    proofs.take(limits::PROOFS).cloned().collect()
}

pub(super) fn scrub(
    message: &Message,
    Question { name, rtype, .. }: &Question,
    zone: &Name,
    server: SocketAddr,
) -> Scrubbed {
    match message.rcode {
        Rcode::REFUSED => return Scrubbed::Lame,
        rcode if !rcode.is_answer() => return Scrubbed::Error,
        _ => {}
    }
    let authority = authority_sets(&message.authority, zone);
    let above_name = |rtype| set_above(&authority, name, rtype);
    let mut reply = Reply {
        zone: zone.clone(),
        server,
        rcode: message.rcode,
        answer: keep_alias_chain(in_bailiwick(&message.answer, zone), name, *rtype),
        soa: above_name(Rtype::SOA).cloned(),
        proofs: proofs(&authority),
        glue: Vec::new(),
    };
    let is_authoritative = message.flags.has(Flags::AA);
    let answer = |reply| match !is_authoritative && message.flags.has(Flags::RA) {
        true => Scrubbed::Recursive(Box::new(reply)),
        false => Scrubbed::Answer(Box::new(reply)),
    };
    match (reply.content(name, *rtype), message.rcode) {
        (Some(Content::Dname(_)), _) => return answer(reply),
        (_, Rcode::YXDOMAIN) => return Scrubbed::Error,
        (Some(Content::Records(_)), Rcode::NXDOMAIN)
            if !matches!(*rtype, Rtype::CNAME | Rtype::ANY) =>
        {
            return Scrubbed::Error;
        }
        (Some(Content::Records(ns)), _) if ns.rtype == Rtype::NS => {
            reply.glue = glue(&ns, &message.additional, zone);
            return answer(reply);
        }
        (Some(_), _) | (None, Rcode::NXDOMAIN) => return answer(reply),
        (None, _) if reply.soa.is_some() => return answer(reply),
        (None, _) => {}
    }

    let cut =
        |set: &&Rrset| set.rtype == Rtype::NS && set.name != *zone && name.is_within(&set.name);
    if let Some(ns) = authority.iter().find(cut) {
        let ds = authority.iter().find(|set| set.rtype == Rtype::DS && set.name == ns.name);
        if *rtype == Rtype::DS && ns.name == *name {
            // The child does not have its DS records, so this is as far as the question goes.
            reply.answer = ds.into_iter().cloned().collect();
            return answer(reply);
        }
        return Scrubbed::Referral(Box::new(referral(ns, ds, reply, &message.additional)));
    }
    let has_ns_records = message.authority.iter().any(|record| record.rtype == Rtype::NS);
    // Its own NS set, from an authority, is an old form of NODATA. Any other refers us nowhere.
    if has_ns_records && !(is_authoritative && above_name(Rtype::NS).is_some()) {
        Scrubbed::Lame
    } else if has_ns_records || !reply.proofs.is_empty() {
        answer(reply)
    } else {
        Scrubbed::Empty(Box::new(reply))
    }
}

fn referral(ns: &Rrset, ds: Option<&Rrset>, reply: Reply, additional: &[Record]) -> Referral {
    let mut ns = ns.clone();
    ns.data.truncate(limits::NAME_SERVERS);
    let ds = match ds {
        Some(ds) => {
            Some(LookupResult::new(ns.name.clone(), Rtype::DS, Content::Records(ds.clone())))
        }
        None if reply.proofs.is_empty() => None,
        None => Some(reply.negative_result(&ns.name, Rtype::DS)),
    };
    Referral { glue: glue(&ns, additional, &reply.zone), ns, ds }
}

impl Reply {
    /// What a resolver's answer has about one name. Any zone may speak in it.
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
