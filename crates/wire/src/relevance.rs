//! Removes the records that have nothing to do with a question from another resolver's answer.

use crate::{Answer, Name, Question, Record, Rtype};

/// The most aliases that are followed. Resolvers give up on a chain long before that, and the limit
/// ends a loop.
const MAX_ALIASES: usize = 32;

/// Returns the type that a signature covers, or the record's own type if it is no signature.
fn covered_type(record: &Record) -> Rtype {
    match (record.rtype, record.data.first_chunk()) {
        (Rtype::RRSIG, Some(covered)) => Rtype(u16::from_be_bytes(*covered)),
        (rtype, _) => rtype,
    }
}

/// Returns the question's name, followed by the names that its CNAME records lead to.
fn alias_chain(records: &[Record], question: &Question) -> Vec<Name> {
    let follow = |name: &Name| {
        let alias = records.iter().find(|r| r.rtype == Rtype::CNAME && r.name == *name)?;
        alias.data.target(Rtype::CNAME)
    };
    std::iter::successors(Some(question.name.clone()), follow).take(MAX_ALIASES + 1).collect()
}

impl Answer {
    /// Keeps only the aliases that lead from the question's name, the requested records at those
    /// names, and what proves or denies them.
    ///
    /// A resolver could add a record for any other name, and some applications and caches would
    /// take it for an answer.
    pub fn drop_unrelated(&mut self, question: &Question) {
        let chain = alias_chain(&self.records, question);
        let encloses_chain = |zone: &Name| chain.iter().any(|name| name.is_within(zone));
        self.records.retain(|record| {
            let covered = covered_type(record);
            let is_requested = [Rtype::ANY, record.rtype, covered].contains(&question.rtype);
            let is_alias = covered == Rtype::CNAME;
            (chain.contains(&record.name) && (is_requested || is_alias))
                || (covered == Rtype::DNAME && encloses_chain(&record.name))
        });
        self.authority.retain(|record| match covered_type(record) {
            Rtype::SOA | Rtype::NS => encloses_chain(&record.name),
            // A denial names the neighbours of a name or a hash, and so is never on the chain.
            covered => matches!(covered, Rtype::NSEC | Rtype::NSEC3),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(owner: &str, rtype: Rtype, data: &[u8]) -> Record {
        Record::new(owner.parse().unwrap(), rtype, 60, data)
    }

    fn alias(owner: &str, rtype: Rtype, target: &str) -> Record {
        record(owner, rtype, target.parse::<Name>().unwrap().wire())
    }

    fn signature(owner: &str, covered: Rtype) -> Record {
        record(owner, Rtype::RRSIG, &covered.0.to_be_bytes())
    }

    #[test]
    fn only_the_alias_chain_and_its_proofs_stay() {
        let related = vec![
            record("cdn.example", Rtype::A, &[192, 0, 2, 1]),
            signature("cdn.example", Rtype::A),
            alias("old.example", Rtype::DNAME, "new.example"),
            signature("old.example", Rtype::DNAME),
            alias("www.old.example", Rtype::CNAME, "www.new.example"),
            alias("www.new.example", Rtype::CNAME, "cdn.example"),
        ];
        let unrelated = [
            record("bank.example", Rtype::A, &[203, 0, 113, 6]),
            signature("bank.example", Rtype::A),
            alias("bank.example", Rtype::CNAME, "cdn.example"),
            alias("bank.example", Rtype::DNAME, "new.example"),
            alias("bank.example", Rtype::NS, "ns.example"),
            record("cdn.example", Rtype::TXT, b"\x01x"),
        ];
        let proofs = vec![
            record("example", Rtype::SOA, &[]),
            record("a.example", Rtype::NSEC, &[]),
            signature("a.example", Rtype::NSEC),
        ];
        let mut answer = Answer {
            records: [&unrelated[..], &related].concat(),
            authority: [&unrelated[..], &proofs].concat(),
            ..Answer::default()
        };
        answer.drop_unrelated(&Question::new("www.old.example".parse().unwrap(), Rtype::A));
        assert!(answer.records == related && answer.authority == proofs);
    }

    #[test]
    fn a_loop_of_aliases_ends() {
        let records = vec![alias("a", Rtype::CNAME, "b"), alias("b", Rtype::CNAME, "a")];
        let mut answer = Answer { records: records.clone(), ..Answer::default() };
        answer.drop_unrelated(&Question::new("a".parse().unwrap(), Rtype::A));
        assert!(answer.records == records);
    }
}
