//! What a server's reply may be believed about: its own zone, and only what was asked.

use std::net::SocketAddr;

use odoh_wire::{Flags, Message, Name, Question, Rcode, Record, Rrset, Rtype};

use super::delegation::is_address;
use crate::fact::{Content, Fact};
use crate::limits;

pub(super) enum Scrubbed {
    Answer(Reply),
    Referral(Box<Referral>),
    /// From a resolver's cache rather than an authority. Used if nothing better comes.
    Recursive(Reply),
    /// NOERROR with nothing in it: a broken server's NODATA, or its way to fail.
    Empty(Reply),
    /// The server does not serve the zone.
    Lame,
    /// The server failed for this question.
    Error,
}

pub(super) struct Referral {
    pub(super) ns: Rrset,
    pub(super) glue: Vec<Rrset>,
    pub(super) ds: Option<Fact>,
}

/// A reply with only records from within `zone`.
pub(crate) struct Reply {
    pub(super) zone: Name,
    pub(crate) server: SocketAddr,
    pub(super) rcode: Rcode,
    answer: Vec<Rrset>,
    pub(super) soa: Option<Rrset>,
    pub(super) proofs: Vec<Rrset>,
    /// Addresses of the servers in an NS answer, for priming.
    pub(super) glue: Vec<Rrset>,
}

fn in_bailiwick(records: &[Record], zone: &Name) -> Vec<Rrset> {
    let kept = |record: &&Record| record.name.is_within(zone) && !record.rtype.is_meta();
    let mut sets = Rrset::group(records.iter().filter(kept).cloned());
    sets.iter_mut().for_each(|set| set.signatures.truncate(limits::SIGNATURES_KEPT));
    sets
}

fn glue(ns: &Rrset, additional: &[Record], zone: &Name) -> Vec<Rrset> {
    let servers: Vec<_> = ns.targets().take(limits::NAME_SERVERS).collect();
    let mut sets = in_bailiwick(additional, zone);
    sets.retain(|set| is_address(set.rtype) && servers.contains(&set.name));
    sets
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
    let mut authority = in_bailiwick(&message.authority, zone);
    authority.retain(|set| !set.data.is_empty());
    let above_name = |rtype| authority.iter().find(|s| s.rtype == rtype && name.is_within(&s.name));
    let proofs = authority.iter().filter(|set| matches!(set.rtype, Rtype::NSEC | Rtype::NSEC3));
    let mut reply = Reply {
        zone: zone.clone(),
        server,
        rcode: message.rcode,
        answer: in_bailiwick(&message.answer, zone),
        soa: above_name(Rtype::SOA).cloned(),
        proofs: proofs.take(limits::PROOFS).cloned().collect(),
        glue: Vec::new(),
    };
    let is_authority = message.flags.has(Flags::AA);
    let answer = |reply| match !is_authority && message.flags.has(Flags::RA) {
        true => Scrubbed::Recursive(reply),
        false => Scrubbed::Answer(reply),
    };
    match (reply.content(name, *rtype), message.rcode) {
        (Some(Content::Dname(_)), _) => return answer(reply),
        (_, Rcode::YXDOMAIN) | (Some(Content::Records(_)), Rcode::NXDOMAIN)
            if !matches!(*rtype, Rtype::CNAME | Rtype::ANY) || message.rcode == Rcode::YXDOMAIN =>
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
    let names_servers = message.authority.iter().any(|record| record.rtype == Rtype::NS);
    // Its own NS set, from an authority, is an old form of NODATA. Any other refers us nowhere.
    if names_servers && !(is_authority && above_name(Rtype::NS).is_some()) {
        Scrubbed::Lame
    } else if names_servers || !reply.proofs.is_empty() {
        answer(reply)
    } else {
        Scrubbed::Empty(reply)
    }
}

fn referral(ns: &Rrset, ds: Option<&Rrset>, reply: Reply, additional: &[Record]) -> Referral {
    let mut ns = ns.clone();
    ns.data.truncate(limits::NAME_SERVERS);
    let ds = match ds {
        Some(ds) => Some(Fact::new(ns.name.clone(), Rtype::DS, Content::Records(ds.clone()))),
        None if reply.proofs.is_empty() => None,
        None => Some(reply.negative_fact(&ns.name, Rtype::DS)),
    };
    Referral { glue: glue(&ns, additional, &reply.zone), ns, ds }
}

impl Reply {
    fn content(&self, name: &Name, rtype: Rtype) -> Option<Content> {
        let sets = || self.answer.iter().filter(|set| !set.data.is_empty());
        let here = || sets().filter(|set| set.name == *name);
        // A name has one alias. Which of several is meant, nobody can know.
        let alias = |set: &Rrset| Rrset { data: set.data[..1].to_vec(), ..set.clone() };
        let dnames = sets().filter(|set| set.rtype == Rtype::DNAME && name.is_below(&set.name));
        if let Some(dname) = dnames.min_by_key(|set| set.name.label_count()) {
            return Some(Content::Dname(alias(dname)));
        }
        let records = match rtype {
            // RFC 8482 §4.1: one set will do, and makes the poorest amplifier.
            Rtype::ANY => here().min_by_key(|set| set.rtype.is_dnssec_proof()).cloned(),
            Rtype::RRSIG => self.signatures_at(name),
            _ => here().find(|set| set.rtype == rtype).cloned(),
        };
        let cname = || here().find(|set| set.rtype == Rtype::CNAME).map(alias).map(Content::Cname);
        records.map(Content::Records).or_else(cname)
    }

    fn signatures_at(&self, name: &Name) -> Option<Rrset> {
        let signed = || self.answer.iter().filter(|s| s.name == *name && !s.signatures.is_empty());
        let data = signed().flat_map(|set| set.signatures.clone()).collect();
        Some(Rrset::new(name.clone(), Rtype::RRSIG, signed().map(|set| set.ttl).min()?, data))
    }

    /// The records or alias that the reply has for a name, which need not be the one asked for.
    pub(crate) fn positive_fact(&self, name: &Name, rtype: Rtype) -> Option<Fact> {
        let content = self.content(name, rtype)?;
        Some(Fact { content, soa: None, ..self.negative_fact(name, rtype) })
    }

    fn negative_fact(&self, name: &Name, rtype: Rtype) -> Fact {
        let content =
            if self.rcode == Rcode::NXDOMAIN { Content::NxDomain } else { Content::NoData };
        Fact {
            soa: self.soa.clone(),
            proofs: self.proofs.clone(),
            server: Some(self.server),
            ..Fact::new(name.clone(), rtype, content)
        }
    }

    /// What the reply says about the question that it was for.
    pub(crate) fn fact(&self, name: &Name, rtype: Rtype) -> Fact {
        self.positive_fact(name, rtype).unwrap_or_else(|| self.negative_fact(name, rtype))
    }
}
