//! DNS64 (RFC 6147): on a network with NAT64, gives AAAA records to names that have only A records.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use odoh_formats::{AddressClass, Nat64Prefix};
use odoh_policy::LocalAnswer;
use odoh_wire::{Answer, ErrorCode, Name, Query, Question, Rcode, Record, Rtype};

use crate::nat64::{IPV4_ONLY_NAME, Nat64, Nat64Status};

/// The most seconds that a synthesised record lasts (RFC 6147 §5.1.7). Apps keep it after the
/// machine has joined another network.
const MAX_TTL: u32 = 600;

/// Returns the scope of a query's answer, if that depends on the prefix.
pub(super) fn scope_of(query: &Query, nat64: &Arc<Nat64>) -> Option<Nat64Status> {
    // An asker that validates for itself would find the records bogus (RFC 6147 §5.5).
    let validates = query.dnssec_ok() && query.checking_disabled();
    match query.question.rtype {
        Rtype::AAAA if !validates => nat64.status(),
        // With a known prefix, `local_answer` has dealt with the addresses under it.
        Rtype::PTR if reversed_ipv6(&query.question.name).is_some() => {
            nat64.status().filter(|status| status.prefix().is_none())
        }
        _ => None,
    }
}

/// Answers for `ipv4only.arpa` (RFC 8880 §7.1), and leads the reverse look-up of a synthesised
/// address to that of its IPv4 address (RFC 6147 §5.3.1). That also keeps the network's prefix from
/// the upstream.
pub(super) fn local_answer(question: &Question, nat64: &Arc<Nat64>) -> Option<LocalAnswer> {
    let Question { name, rtype, .. } = question;
    if *rtype == Rtype::PTR {
        let address = reversed_ipv6(name)?;
        let target = Name::reverse(nat64.status()?.prefix()?.extract(address)?.into());
        let alias = Record::new(name.clone(), Rtype::CNAME, MAX_TTL, target.wire());
        return Some(LocalAnswer::LeadsTo(vec![alias], target));
    }
    if *name != *IPV4_ONLY_NAME {
        return None;
    }
    let prefix = nat64.status()?.prefix()?;
    let forms = |address: Ipv4Addr| [address.into(), prefix.embed(address).into()];
    let addresses = Nat64Prefix::WELL_KNOWN_ADDRESSES.into_iter().flat_map(forms);
    let records = addresses.map(|address| Record::address(name.clone(), MAX_TTL, address));
    Some(LocalAnswer::Records(records.filter(|record| record.rtype == *rtype).collect()))
}

/// Returns the address that a name under `ip6.arpa` stands for.
fn reversed_ipv6(name: &Name) -> Option<Ipv6Addr> {
    let mut bits = 0_u128;
    for (index, label) in name.labels().take(32).enumerate() {
        let [digit] = label else { return None };
        bits |= u128::from(char::from(*digit).to_digit(16)?) << (4 * index);
    }
    let address = Ipv6Addr::from_bits(bits);
    (Name::reverse(address.into()) == *name).then_some(address)
}

fn addresses_in(answer: &Answer, rtype: Rtype) -> impl Iterator<Item = (&Record, IpAddr)> {
    let records = answer.records.iter().filter(move |record| record.rtype == rtype);
    records.filter_map(move |record| Some((record, *record.data.addresses(rtype).first()?)))
}

/// Returns whether the answer to an AAAA question calls for synthesis (RFC 6147 §5.1).
pub(super) fn lacks_ipv6(native: &Answer) -> bool {
    match native.rcode {
        // An IPv4-mapped address is of no use on the wire.
        Rcode::NOERROR => {
            addresses_in(native, Rtype::AAAA).all(|(_, address)| address.to_canonical().is_ipv4())
        }
        Rcode::NXDOMAIN => false,
        // Some name servers fail on AAAA questions alone. A bogus answer must stay a failure, and
        // with no path the second look-up would fail too.
        _ => native
            .error
            .as_ref()
            .is_none_or(|error| !error.code.is_bogus() && error.code != ErrorCode::NETWORK_ERROR),
    }
}

/// Returns whether a NAT64 gateway with this prefix can lead to `address` (RFC 6052 §3.1).
fn is_translatable(address: Ipv4Addr, prefix: Nat64Prefix) -> bool {
    match AddressClass::of(address.into()) {
        AddressClass::Public => true,
        AddressClass::Private => !prefix.is_well_known(),
        AddressClass::Loopback => false,
        AddressClass::Special => Nat64Prefix::WELL_KNOWN_ADDRESSES.contains(&address),
    }
}

/// Makes the AAAA answer from the A answer. No zone has signed it, so it has no AD flag and no
/// proofs.
pub(super) fn synthesise(native: Answer, ipv4: Answer, prefix: Nat64Prefix) -> Answer {
    if !ipv4.rcode.is_answer() {
        return ipv4;
    }
    // The records must not outlast the knowledge that there are no real ones.
    let negative_ttl = native.authority.iter().find(|record| record.rtype == Rtype::SOA);
    let max_ttl = negative_ttl.map_or(MAX_TTL, |soa| soa.ttl.min(MAX_TTL));
    let translate = |(record, address): (&Record, IpAddr)| match address {
        IpAddr::V4(address) if is_translatable(address, prefix) => {
            let ttl = record.ttl.min(max_ttl);
            Some(Record::address(record.name.clone(), ttl, prefix.embed(address).into()))
        }
        _ => None,
    };
    let made: Vec<_> = addresses_in(&ipv4, Rtype::A).filter_map(translate).collect();
    if made.is_empty() {
        return native;
    }
    let aliases = ipv4.records.into_iter().filter(|record| record.rtype.is_alias());
    Answer { records: aliases.chain(made).collect(), ..Answer::default() }
}
