//! Joins the facts along a chain of aliases into one answer.

use odoh_wire::{Answer, Name, Question, Rcode, Record, Rrset, Rtype};

use crate::lookup::{Content, Security, Validated};
use crate::{Failure, Limit, Options, limits};

/// The facts that have been found for one question so far.
pub(crate) struct AliasChain {
    links: Vec<Validated>,
    follows_aliases: bool,
    accepts_bogus: bool,
}

pub(crate) enum Next {
    Name(Name),
    Done(Answer),
}

impl AliasChain {
    pub(crate) fn new(question: &Question, options: Options) -> Self {
        // The CNAME derived from a DNAME is itself what these two types ask for.
        let follows_aliases = !matches!(question.rtype, Rtype::CNAME | Rtype::ANY);
        Self { links: Vec::new(), follows_aliases, accepts_bogus: options.checking_disabled }
    }

    pub(crate) fn push(&mut self, link: Validated) -> Result<Next, Failure> {
        if let Security::Bogus(reason) = link.security
            && !self.accepts_bogus
        {
            return Err(reason.into());
        }
        let target = if self.follows_aliases { link.lookup.alias_target() } else { None };
        self.links.push(link);
        match target {
            None => Ok(Next::Done(assemble(&self.links))),
            Some(target) if self.links.iter().any(|link| link.lookup.name == target) => {
                Err(Failure::AliasLoop)
            }
            Some(_) if self.links.len() > limits::ALIASES => Err(Limit::Aliases.into()),
            Some(target) => Ok(Next::Name(target)),
        }
    }
}

fn assemble(chain: &[Validated]) -> Answer {
    let mut answer = Answer { authentic: true, ..Answer::default() };
    let mut included: Vec<&Rrset> = Vec::new();
    for Validated { lookup, security, ttl } in chain {
        // One DNAME or proof may serve several links.
        for set in lookup.rrsets() {
            if included.iter().any(|seen| (&seen.name, seen.rtype) == (&set.name, set.rtype)) {
                continue;
            }
            included.push(set);
            let is_answer = lookup.rrset().is_some_and(|answer| std::ptr::eq(answer, set));
            let section = if is_answer { &mut answer.records } else { &mut answer.authority };
            section.extend(set.records().map(|record| Record { ttl: *ttl, ..record }));
        }
        match (&lookup.content, lookup.alias_target()) {
            (Content::Dname(_), Some(target)) => {
                answer.records.push(Record::new(
                    lookup.name.clone(),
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
