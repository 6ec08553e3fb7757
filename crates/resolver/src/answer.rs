//! Joins the facts along a chain of aliases into one answer.

use odoh_wire::{Answer, Rcode, Record, Rrset, Rtype};

use crate::Failure;
use crate::fact::{Content, Judged, Security};

pub(crate) fn assemble(chain: &[Judged]) -> Answer {
    let mut answer = Answer { authentic: true, ..Answer::default() };
    let mut included: Vec<&Rrset> = Vec::new();
    for Judged { fact, security, ttl } in chain {
        // One DNAME or proof may serve several links.
        for set in fact.rrsets() {
            if included.iter().any(|seen| (&seen.name, seen.rtype) == (&set.name, set.rtype)) {
                continue;
            }
            included.push(set);
            let is_answer = fact.rrset().is_some_and(|answer| std::ptr::eq(answer, set));
            let section = if is_answer { &mut answer.records } else { &mut answer.authority };
            section.extend(set.records().map(|record| Record { ttl: *ttl, ..record }));
        }
        match (&fact.content, fact.alias_target()) {
            (Content::Dname(_), Some(target)) => {
                answer.records.push(Record::new(
                    fact.name.clone(),
                    Rtype::CNAME,
                    *ttl,
                    target.wire(),
                ));
            }
            (Content::Dname(_), None) => answer.rcode = Rcode::YXDOMAIN,
            (Content::NxDomain, _) => answer.rcode = Rcode::NXDOMAIN,
            _ => {}
        }
        answer.authentic &= *security == Security::Secure;
        answer.error = match *security {
            Security::Bogus(reason) => Some(Failure::from(reason).extended_error()),
            Security::Insecure(Some(reason)) => answer.error.or(Some(reason.extended_error())),
            _ => answer.error,
        };
    }
    answer
}
