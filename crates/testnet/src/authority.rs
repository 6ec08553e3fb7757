//! Builds the reply of a correct authoritative server (RFC 1034 §4.3.2, RFC 4035 §3.1).

use odoh_wire::{Edns, Flags, Message, Name, Question, Rcode, Record, Rrset, Rtype};

use crate::Zone;

/// Answers `query` from the deepest of `zones` that contains the name, or refuses it if none does.
/// `now` is the Unix time for signing.
pub(crate) fn reply<'a>(
    zones: impl Iterator<Item = &'a Zone>,
    query: &Message,
    now: u64,
) -> Message {
    let dnssec = query.edns.as_ref().is_some_and(|edns| edns.dnssec_ok);
    let message = Message {
        id: query.id,
        flags: Flags::QR,
        rcode: Rcode::REFUSED,
        question: query.question.clone(),
        edns: query.edns.as_ref().map(|_| Edns::new(dnssec)),
        ..Message::default()
    };
    let Some(question) = &query.question else { return message };
    // DS records belong to the parent, so the child zone answers only if no zone above it is here.
    let is_child_side = |zone: &Zone| question.rtype == Rtype::DS && question.name == zone.apex;
    let enclosing = zones.filter(|zone| question.name.is_within(&zone.apex));
    let Some(zone) = enclosing.max_by_key(|zone| (!is_child_side(zone), zone.apex.label_count()))
    else {
        return message;
    };
    let message = Message { rcode: Rcode::NOERROR, ..message };
    let mut builder = ReplyBuilder { zone, dnssec: dnssec && zone.is_signed(), now, message };
    builder.answer(question);
    builder.message
}

struct ReplyBuilder<'a> {
    zone: &'a Zone,
    /// Whether to include DNSSEC records: the query set DO and the zone is signed.
    dnssec: bool,
    now: u64,
    message: Message,
}

impl ReplyBuilder<'_> {
    /// Returns the records of `set`, with signatures if DNSSEC records are wanted.
    fn signed(&self, set: Rrset) -> Vec<Record> {
        if self.dnssec { self.zone.sign(set, self.now) } else { set }.records().collect()
    }

    /// Adds signed RRsets to the authority section, if DNSSEC records are wanted.
    fn add_proof(&mut self, sets: impl FnOnce(&Zone) -> Vec<Rrset>) {
        if self.dnssec {
            for set in sets(self.zone) {
                self.message.authority.extend(self.signed(set));
            }
        }
    }

    fn answer(&mut self, Question { name, rtype, .. }: &Question) {
        let zone = self.zone;
        if let Some(cut) = zone.cut_above(name).filter(|cut| cut != name || *rtype != Rtype::DS) {
            return self.add_referral(&cut);
        }
        self.message.flags = self.message.flags | Flags::AA;
        if let Some(dname) =
            name.ancestors().skip(1).find_map(|above| zone.get(&above, Rtype::DNAME))
        {
            return self.add_dname(name, dname);
        }
        let encloser =
            name.ancestors().find(|above| zone.has_name(above)).expect("the apex exists");
        // The records come from the name itself, or else from the wildcard at its closest encloser.
        let source = if encloser == *name { Some(name.clone()) } else { encloser.wildcard() };
        let source = source.filter(|source| zone.has_name(source));
        let sets = source.as_ref().map(|source| self.sets_at(source, *rtype)).unwrap_or_default();
        if sets.is_empty() {
            self.message.rcode = if source.is_some() { Rcode::NOERROR } else { Rcode::NXDOMAIN };
            self.message.authority =
                zone.get(&zone.apex, Rtype::SOA).map_or(vec![], |soa| self.signed(soa));
            return self.add_proof(|zone| zone.denial_of(name));
        }
        for set in sets {
            self.add_glue(&set);
            let records = self.signed(set).into_iter();
            self.message
                .answer
                .extend(records.map(|record| Record { name: name.clone(), ..record }));
        }
        if encloser != *name {
            self.add_proof(|zone| vec![zone.denial_of_next_closer(name, &encloser)]);
        }
    }

    fn sets_at(&self, owner: &Name, rtype: Rtype) -> Vec<Rrset> {
        let get = |rtype| self.zone.get(owner, rtype);
        match rtype {
            Rtype::ANY => self.zone.types_at(owner).into_iter().filter_map(get).collect(),
            _ => get(rtype).or_else(|| get(Rtype::CNAME)).into_iter().collect(),
        }
    }

    fn add_referral(&mut self, cut: &Name) {
        let ns = self.zone.get(cut, Rtype::NS).expect("a cut has NS records");
        self.message.authority.extend(ns.records());
        self.add_glue(&ns);
        self.add_proof(|zone| {
            zone.get(cut, Rtype::DS).map_or_else(|| zone.denial_of(cut), |ds| vec![ds])
        });
    }

    /// Adds the addresses of the servers in an NS RRset. Does nothing for other types.
    fn add_glue(&mut self, ns: &Rrset) {
        if ns.rtype != Rtype::NS {
            return;
        }
        for server in ns.targets() {
            let sets = [Rtype::A, Rtype::AAAA].map(|rtype| self.zone.get(&server, rtype));
            for set in sets.into_iter().flatten() {
                self.message.additional.extend(set.records());
            }
        }
    }

    /// Answers with a DNAME and its synthesised CNAME, or YXDOMAIN if the new name is too long.
    fn add_dname(&mut self, name: &Name, dname: Rrset) {
        let target =
            dname.targets().next().and_then(|target| name.replace_suffix(&dname.name, &target));
        let cname =
            target.map(|target| Record::new(name.clone(), Rtype::CNAME, dname.ttl, target.wire()));
        self.message.rcode = if cname.is_some() { Rcode::NOERROR } else { Rcode::YXDOMAIN };
        self.message.answer = self.signed(dname).into_iter().chain(cname).collect();
    }
}
