//! Generates a zone's NSEC or NSEC3 records.

use std::collections::{BTreeMap, BTreeSet};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use data_encoding::BASE32_DNSSEC;
use odoh_wire::{Name, Rrset, Rtype};

use crate::{Denial, Zone};

/// The TTL of denial records, which equals the MINIMUM field of every test zone's SOA.
const TTL: u32 = 60;

/// Encodes a type bitmap (RFC 4034 §4.1.2).
fn bitmap(types: impl IntoIterator<Item = Rtype>) -> Vec<u8> {
    let mut windows = BTreeMap::<u8, Vec<u8>>::new();
    for [window, low] in types.into_iter().map(|Rtype(code)| code.to_be_bytes()) {
        let bits = windows.entry(window).or_default();
        let byte = usize::from(low / 8);
        bits.resize(bits.len().max(byte + 1), 0);
        bits[byte] |= 0x80 >> (low % 8);
    }
    windows
        .into_iter()
        .flat_map(|(window, bits)| [vec![window, bits.len() as u8], bits].concat())
        .collect()
}

/// Returns the entry at or before `key` in a sorted chain that wraps around, and the key after it.
fn span<'a, K: Ord, V>(chain: &'a [(K, V)], key: &K) -> (&'a (K, V), &'a K) {
    let after = chain.partition_point(|(own, _)| own <= key);
    let (next, _) = &chain[after % chain.len()];
    (&chain[(after + chain.len() - 1) % chain.len()], next)
}

impl Zone {
    fn is_unsigned_cut(&self, name: &Name) -> bool {
        self.cut_above(name).is_some() && self.get(name, Rtype::DS).is_none()
    }

    /// Returns the names that have a denial record. NSEC3 adds empty non-terminals, and opt-out
    /// omits unsigned delegations (RFC 5155 §7.1).
    fn chained_names(&self) -> BTreeSet<Name> {
        let owners = self.owners().into_iter();
        let Denial::Nsec3 { opt_out, .. } = self.denial else { return owners.collect() };
        let kept = owners.filter(|owner| !(opt_out && self.is_unsigned_cut(owner)));
        kept.flat_map(|owner| owner.ancestors()).filter(|name| name.is_within(&self.apex)).collect()
    }

    /// Returns the NSEC or NSEC3 record that matches or covers `name`, without a signature.
    fn denial_record(&self, name: &Name) -> Rrset {
        let names = self.chained_names().into_iter();
        let Denial::Nsec3 { iterations, salt_length, opt_out } = self.denial else {
            let chain: Vec<_> = names.map(|name| (name, ())).collect();
            let ((owner, ()), next) = span(&chain, name);
            let types = self.types_at(owner).into_iter().chain([Rtype::RRSIG, Rtype::NSEC]);
            let data = [next.wire(), &bitmap(types)].concat();
            return Rrset::new(owner.clone(), Rtype::NSEC, TTL, vec![data.into()]);
        };
        let salt = vec![0xab; salt_length.into()];
        let round = |input: Vec<u8>, _| {
            digest(&SHA1_FOR_LEGACY_USE_ONLY, &[input, salt.clone()].concat()).as_ref().to_vec()
        };
        let hash = |name: &Name| (0..=iterations).fold(name.wire().to_vec(), round);
        let mut chain: Vec<_> = names.map(|name| (hash(&name), name)).collect();
        chain.sort();
        let ((own, original), next) = span(&chain, &hash(name));
        let mut types = self.types_at(original);
        if !types.is_empty() && !self.is_unsigned_cut(original) {
            types.push(Rtype::RRSIG);
        }
        // Hash algorithm 1 is SHA-1, whose hashes have 20 bytes (RFC 5155 §3.2).
        let head = [[1, opt_out.into()], iterations.to_be_bytes()];
        let data =
            [head.as_flattened(), &[salt_length], &salt, &[20], next, &bitmap(types)].concat();
        let owner = self.apex.child(BASE32_DNSSEC.encode(own).as_bytes()).expect("a short apex");
        Rrset::new(owner, Rtype::NSEC3, TTL, vec![data.into()])
    }

    /// Returns the records that show which types exist at `name`. If the name does not exist, they
    /// prove that, and show what is at the wildcard that would match it.
    pub(crate) fn denial_of(&self, name: &Name) -> Vec<Rrset> {
        let chained = self.chained_names();
        let is_provable = |name: &Name| {
            chained.contains(name) || (self.denial == Denial::Nsec && self.has_name(name))
        };
        let encloser = name.ancestors().find(is_provable).expect("the apex is in the chain");
        // The next closer name, or `name` itself if it exists.
        let mut needed = vec![name.suffix(encloser.label_count() + 1)];
        if encloser != *name {
            needed.extend(encloser.wildcard());
            needed.extend((self.denial != Denial::Nsec).then_some(encloser));
        }
        if self.denial == Denial::Nsec {
            needed[0] = name.clone();
        }
        let mut sets: Vec<_> = needed.iter().map(|name| self.denial_record(name)).collect();
        sets.sort_by(|a, b| a.name.cmp(&b.name));
        sets.dedup();
        sets
    }

    /// Returns the record that proves that the wildcard at `encloser` is the closest match for
    /// `name`.
    pub(crate) fn denial_of_next_closer(&self, name: &Name, encloser: &Name) -> Rrset {
        self.denial_record(&name.suffix(encloser.label_count() + 1))
    }
}
