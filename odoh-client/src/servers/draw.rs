//! The random order in which servers are taken from the server lists.

use std::collections::HashMap;

use aws_lc_rs::digest::{SHA256, digest};
use odoh_daemon::{StateDir, StateError, StateFile};
use serde::{Deserialize, Serialize};

use super::endpoint::Party;

/// The secret that decides the order. It is saved, so that a restart does not show the user's names,
/// and perhaps address, to yet more targets.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Draw {
    seed: u64,
}

impl StateFile for Draw {
    const NAME: &str = "server-draw.json";
    const VERSION: u32 = 1;
}

impl Draw {
    pub(super) fn random() -> Self {
        Self { seed: rand::random() }
    }

    /// Returns the saved draw. If there is none, saves this one.
    pub(super) fn or_saved(self, state: &StateDir) -> Result<Self, StateError> {
        let saved = state.load_if_readable()?;
        if saved.is_none() {
            state.save_or_warn(&self);
        }
        Ok(saved.unwrap_or(self))
    }

    /// Shuffles `servers` so that each operator has its first turn before any has its second.
    ///
    /// One operator runs most of the public targets, and would get nearly every place in a plain
    /// shuffle. A server's place hardly moves when a list gains or loses others.
    pub(super) fn arrange(self, mut servers: Vec<Party>) -> Vec<Party> {
        servers.sort_by_cached_key(|party| self.lot(&party.location.url.to_string()));
        let mut turns = HashMap::<String, usize>::new();
        let mut with_turn = |party: Party| {
            let turn = turns.entry(party.operator()).or_default();
            *turn += 1;
            ((*turn, self.lot(&party.operator())), party)
        };
        let mut ranked: Vec<_> = servers.into_iter().map(&mut with_turn).collect();
        ranked.sort_by(|(one, _), (other, _)| one.cmp(other));
        ranked.into_iter().map(|(_, party)| party).collect()
    }

    fn lot(self, name: &str) -> Vec<u8> {
        digest(&SHA256, &[&self.seed.to_be_bytes(), name.as_bytes()].concat()).as_ref().into()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<Draw>(include_str!("../../tests/state-v1/server-draw.json"));
    }

    #[test]
    fn each_operator_has_a_turn_before_any_has_two() {
        let large = (0..140).map(|number| format!("n{number}.large.example"));
        let hosts = large.chain(["one.example", "two.example", "three.example"].map(String::from));
        let party =
            |host| Party::new(format!("https://{host}").parse().unwrap(), None, &HashMap::new());
        let servers: Vec<_> = hosts.map(party).collect();
        let mut draws = HashSet::new();
        for seed in 0..20 {
            let arranged = Draw { seed }.arrange(servers.clone());
            let operators: HashSet<_> = arranged[..4].iter().map(Party::operator).collect();
            assert_eq!((operators.len(), arranged.len()), (4, servers.len()));
            draws.insert(arranged[..8].iter().map(Party::to_string).collect::<Vec<_>>());
        }
        assert_eq!(draws.len(), 20, "the seed decides");
    }
}
