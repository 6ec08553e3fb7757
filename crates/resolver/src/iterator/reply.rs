//! A scrubbed reply, and the lookup results that can be read from it.

use std::net::SocketAddr;

use odoh_wire::{Name, Rcode, Rrset, Rtype};

use crate::lookup::{Content, LookupResult};

/// A reply that contains only records from within `zone`. None of them is validated yet.
pub(crate) struct Reply {
    pub(super) zone: Name,
    pub(crate) server: SocketAddr,
    pub(super) rcode: Rcode,
    pub(super) answer: Vec<Rrset>,
    pub(super) soa: Option<Rrset>,
    pub(super) proofs: Vec<Rrset>,
    /// The addresses that came with the root's NS records, which priming uses.
    pub(super) glue: Vec<Rrset>,
}

impl Reply {
    /// Estimates the bytes that the reply takes.
    pub(super) fn footprint(&self) -> usize {
        let sets = self.answer.iter().chain(&self.soa).chain(&self.proofs).chain(&self.glue);
        size_of::<Self>() + sets.map(Rrset::footprint).sum::<usize>()
    }

    /// Returns whether the reply denies the query name itself, without DNSSEC records.
    pub(super) fn is_unproved_nxdomain(&self) -> bool {
        self.rcode == Rcode::NXDOMAIN && self.answer.is_empty() && self.proofs.is_empty()
    }

    /// Returns the result for a name that the query did not ask about, such as an alias target.
    /// Missing records count as a denial only if the reply has an SOA: otherwise the chain may just
    /// be incomplete.
    pub(crate) fn explicit_result(&self, name: &Name, rtype: Rtype) -> Option<LookupResult> {
        Some(self.result_for(name, rtype))
            .filter(|lookup| lookup.rrset().is_some() || lookup.soa.is_some())
    }

    /// Returns the records or alias for `name` in the answer section.
    pub(super) fn content(&self, name: &Name, rtype: Rtype) -> Option<Content> {
        let sets = || self.answer.iter().filter(|set| !set.data.is_empty());
        let here = || sets().filter(|set| set.name == *name);
        // A DNAME hides everything below its owner (RFC 6672 §2.4), so the highest one wins over
        // any other record, including the CNAME synthesised from it.
        let dnames = sets().filter(|set| set.rtype == Rtype::DNAME && name.is_below(&set.name));
        if let Some(dname) = dnames.min_by_key(|set| set.name.label_count()) {
            return Some(Content::Dname(dname.clone()));
        }
        let records = match rtype {
            // One RRset is enough for ANY (RFC 8482 §4.1), and limits amplification. Prefer one
            // that is not a DNSSEC proof.
            Rtype::ANY => here().min_by_key(|set| set.rtype.is_dnssec_proof()).cloned(),
            Rtype::RRSIG => self.signatures_at(name),
            _ => here().find(|set| set.rtype == rtype).cloned(),
        };
        let cname = || here().find(|set| set.rtype == Rtype::CNAME).cloned().map(Content::Cname);
        records.map(Content::Records).or_else(cname)
    }

    /// Gathers the signatures of all RRsets at `name` into one RRset, to answer an RRSIG query.
    fn signatures_at(&self, name: &Name) -> Option<Rrset> {
        let signed = || self.answer.iter().filter(|s| s.name == *name && !s.signatures.is_empty());
        let data = signed().flat_map(|set| set.signatures.clone()).collect();
        Some(Rrset::new(name.clone(), Rtype::RRSIG, signed().map(|set| set.ttl).min()?, data))
    }

    /// Returns the records or alias that the reply has for `name`, which need not be the query
    /// name.
    pub(crate) fn positive_result(&self, name: &Name, rtype: Rtype) -> Option<LookupResult> {
        let content = self.content(name, rtype)?;
        Some(LookupResult { content, soa: None, ..self.negative_result(name, rtype) })
    }

    /// Returns NXDOMAIN or NODATA, according to the response code.
    pub(super) fn negative_result(&self, name: &Name, rtype: Rtype) -> LookupResult {
        let content =
            if self.rcode == Rcode::NXDOMAIN { Content::NxDomain } else { Content::NoData };
        LookupResult {
            soa: self.soa.clone(),
            proofs: self.proofs.clone(),
            server: Some(self.server),
            ..LookupResult::new(name.clone(), rtype, content)
        }
    }

    /// Returns the positive or negative result for the question that the reply answers.
    pub(crate) fn result_for(&self, name: &Name, rtype: Rtype) -> LookupResult {
        self.positive_result(name, rtype).unwrap_or_else(|| self.negative_result(name, rtype))
    }
}
