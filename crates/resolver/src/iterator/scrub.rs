//! Classifies a server's response, and removes every record that is outside the server's zone
//! (RFC 5452 §6) or irrelevant to the question. This is the defence against cache poisoning.

use std::net::{Ipv4Addr, SocketAddr};

use odoh_wire::{Answer, Flags, Message, Name, Question, Rcode, Record, Rrset, Rtype};

use super::reply::Reply;
use crate::limits;
use crate::lookup::{Content, LookupResult};

/// The kind of a response, with the records that survived scrubbing.
pub(super) enum Scrubbed {
    /// Records, an alias, NXDOMAIN or NODATA.
    Answer(Box<Reply>),
    /// A delegation to a zone closer to the name.
    Referral(Box<Referral>),
    /// An answer from a recursive server's cache (RA without AA), used only if no better one comes.
    Recursive(Box<Reply>),
    /// NOERROR without records, which broken servers send both for NODATA and for failures.
    Empty(Box<Reply>),
    /// The server is not authoritative for the zone.
    Lame,
    /// The server returned an error or a self-contradictory response for this question.
    Error,
}

pub(super) struct Referral {
    pub(super) ns: Rrset,
    pub(super) glue: Vec<Rrset>,
    /// The child's DS records or their denial, if the referral had either (RFC 4035 §3.1.4).
    pub(super) ds: Option<LookupResult>,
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

/// Returns the addresses in the additional section that belong to the servers in `ns` and lie
/// within `zone`.
fn glue(ns: &Rrset, additional: &[Record], zone: &Name) -> Vec<Rrset> {
    let servers: Vec<_> = ns.targets().take(limits::NAME_SERVERS).collect();
    let mut sets = in_bailiwick(additional, zone);
    sets.retain(|set| matches!(set.rtype, Rtype::A | Rtype::AAAA) && servers.contains(&set.name));
    sets.iter_mut().for_each(|set| set.data.truncate(limits::ADDRESSES_PER_SERVER / 2));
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
        // YXDOMAIN is valid only with a DNAME (RFC 6672 §2.2).
        (_, Rcode::YXDOMAIN) => return Scrubbed::Error,
        // NXDOMAIN contradicts records at the name. For CNAME and ANY queries, the record may be an
        // alias whose target does not exist.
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
        // An SOA marks NODATA, even beside NS records (RFC 2308 §2.2).
        (None, _) if reply.soa.is_some() => return answer(reply),
        (None, _) => {}
    }

    // A referral must lead below the current zone and towards the name. Anything else could loop,
    // or take over an unrelated zone.
    let cut =
        |set: &&Rrset| set.rtype == Rtype::NS && set.name != *zone && name.is_within(&set.name);
    if let Some(ns) = authority.iter().find(cut) {
        let ds = authority.iter().find(|set| set.rtype == Rtype::DS && set.name == ns.name);
        if *rtype == Rtype::DS && ns.name == *name {
            // The child zone does not hold its DS records, so following this referral is pointless.
            // Treat the referral's DS records, or their absence, as the answer.
            reply.answer = ds.into_iter().cloned().collect();
            return answer(reply);
        }
        return Scrubbed::Referral(Box::new(referral(ns, ds, reply, &message.additional)));
    }
    let has_ns_records = message.authority.iter().any(|record| record.rtype == Rtype::NS);
    // Some old servers signal NODATA with AA and their own NS records. Any other NS records here
    // are an upward, sideways or self referral, which shows a lame server.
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
