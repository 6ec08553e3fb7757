//! Joins the lookup results along a chain of CNAME and DNAME records into one answer.

use odoh_wire::{Answer, Name, Question, Rcode, Record, Rrset, Rtype};

use crate::lookup::{Content, Security, Validated};
use crate::{Failure, Limit, Options, limits};

/// The validated lookup results found so far for one question, in the order followed.
pub(crate) struct AliasChain {
    links: Vec<Validated>,
    current_name: Name,
    follows_aliases: bool,
    accepts_bogus: bool,
}

impl AliasChain {
    pub(crate) fn new(question: &Question, options: Options) -> Self {
        // A CNAME record matches both of these types, so it ends the lookup (RFC 1034 §4.3.2). That
        // also holds for a CNAME synthesised from a DNAME.
        let follows_aliases = !matches!(question.rtype, Rtype::CNAME | Rtype::ANY);
        Self {
            links: Vec::new(),
            current_name: question.name.clone(),
            follows_aliases,
            accepts_bogus: options.checking_disabled,
        }
    }

    /// Returns the name to look up next: the question's name, or the target of the last alias.
    pub(crate) fn current_name(&self) -> &Name {
        &self.current_name
    }

    /// Adds the result for the current name, and returns the answer if that completes the chain.
    /// Fails on bogus data (unless the client set CD), on a loop, and on a chain that is too long.
    pub(crate) fn push(&mut self, link: Validated) -> Result<Option<Answer>, Failure> {
        if let Security::Bogus(reason) = link.security
            && !self.accepts_bogus
        {
            return Err(reason.into());
        }
        let target = if self.follows_aliases { link.lookup.alias_target() } else { None };
        self.links.push(link);
        match target {
            None => Ok(Some(assemble(&self.links))),
            Some(target) if self.links.iter().any(|link| link.lookup.name == target) => {
                Err(Failure::AliasLoop)
            }
            Some(_) if self.links.len() > limits::ALIASES => Err(Limit::Aliases.into()),
            Some(target) => {
                self.current_name = target;
                Ok(None)
            }
        }
    }
}

/// Builds the answer. The response code is that of the last link (RFC 6604 §3), and the answer is
/// authentic only if every link is secure (RFC 4035 §3.2.3).
fn assemble(chain: &[Validated]) -> Answer {
    let mut answer = Answer { authentic: true, ..Answer::default() };
    let mut included: Vec<&Rrset> = Vec::new();
    for Validated { lookup, security, ttl } in chain {
        // Several links may share a DNAME or a denial record, which is included only once.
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
            // Synthesise the CNAME from the DNAME, since only the DNAME is signed
            // (RFC 6672 §5.3.1).
            (Content::Dname(_), Some(target)) => {
                answer.records.push(Record::new(
                    lookup.name.clone(),
                    Rtype::CNAME,
                    *ttl,
                    target.wire(),
                ));
            }
            // The substitution would make the name too long (RFC 6672 §2.2).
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
