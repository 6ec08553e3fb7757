//! A scrubbed reply, and the lookup results that can be read from it.

use std::net::SocketAddr;

use odoh_wire::{Name, Rcode, Rrset, Rtype};

use crate::lookup::{Content, LookupResult};

/// A reply with only records from within `zone`.
pub(crate) struct Reply {
    pub(super) zone: Name,
    pub(crate) server: SocketAddr,
    pub(super) rcode: Rcode,
    pub(super) answer: Vec<Rrset>,
    pub(super) soa: Option<Rrset>,
    pub(super) proofs: Vec<Rrset>,
    /// Addresses of the servers in an NS answer, for priming.
    pub(super) glue: Vec<Rrset>,
}

impl Reply {
    /// What it says about a name that it was not asked about. Without an SOA, silence is no denial.
    pub(crate) fn explicit_result(&self, name: &Name, rtype: Rtype) -> Option<LookupResult> {
        Some(self.result_for(name, rtype))
            .filter(|lookup| lookup.rrset().is_some() || lookup.soa.is_some())
    }

    pub(super) fn content(&self, name: &Name, rtype: Rtype) -> Option<Content> {
        let sets = || self.answer.iter().filter(|set| !set.data.is_empty());
        let here = || sets().filter(|set| set.name == *name);
        let dnames = sets().filter(|set| set.rtype == Rtype::DNAME && name.is_below(&set.name));
        if let Some(dname) = dnames.min_by_key(|set| set.name.label_count()) {
            return Some(Content::Dname(dname.clone()));
        }
        let records = match rtype {
            // RFC 8482 §4.1: one set will do, and makes the poorest amplifier.
            Rtype::ANY => here().min_by_key(|set| set.rtype.is_dnssec_proof()).cloned(),
            Rtype::RRSIG => self.signatures_at(name),
            _ => here().find(|set| set.rtype == rtype).cloned(),
        };
        let cname = || here().find(|set| set.rtype == Rtype::CNAME).cloned().map(Content::Cname);
        records.map(Content::Records).or_else(cname)
    }

    fn signatures_at(&self, name: &Name) -> Option<Rrset> {
        let signed = || self.answer.iter().filter(|s| s.name == *name && !s.signatures.is_empty());
        let data = signed().flat_map(|set| set.signatures.clone()).collect();
        Some(Rrset::new(name.clone(), Rtype::RRSIG, signed().map(|set| set.ttl).min()?, data))
    }

    /// The records or alias that the reply has for a name, which need not be the one asked for.
    pub(crate) fn positive_result(&self, name: &Name, rtype: Rtype) -> Option<LookupResult> {
        let content = self.content(name, rtype)?;
        Some(LookupResult { content, soa: None, ..self.negative_result(name, rtype) })
    }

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

    /// What the reply says about the question that it was for.
    pub(crate) fn result_for(&self, name: &Name, rtype: Rtype) -> LookupResult {
        self.positive_result(name, rtype).unwrap_or_else(|| self.negative_result(name, rtype))
    }
}
