//! Which relays may lead to which targets.

use rand::seq::index;

use crate::config::Privacy;
use crate::servers::endpoint::{Directory, Position, Relay, Target};

/// The most relays on a path. Relays pass a query to two further relays at most.
pub(crate) const MAX_HOPS: usize = 3;
/// The most relays used for one target. The number of chains grows as a power of this.
const MAX_RELAYS: usize = 16;
/// The most paths kept, because each query looks at every path.
const MAX_PATHS: usize = 256;

fn may_take_position(relay: &Relay, place: usize, hops: usize) -> bool {
    let fits = match relay.position {
        Position::Any => true,
        Position::FirstOnly => place == 0,
        Position::NeverFirst => place > 0,
    };
    // A token goes to the first hop only.
    fits && (hops == 1 || relay.party.location.can_chain()) && (place == 0 || relay.token.is_none())
}

/// Returns the reason why the relay may not lead to the target, if there is one.
fn conflict(relay: &Relay, target: &Target, privacy: &Privacy) -> Option<String> {
    if privacy.allow_same_operator { None } else { relay.party.shares_with(&target.party) }
}

/// Returns each path as indexes of relays and of a target, in the order of the configuration.
pub(super) fn chains(
    Directory { relays, targets }: &Directory,
    privacy: &Privacy,
) -> Vec<(Vec<usize>, usize)> {
    let mut paths = Vec::new();
    for (number, target) in targets.iter().enumerate() {
        let usable =
            (0..relays.len()).filter(|index| conflict(&relays[*index], target, privacy).is_none());
        let usable: Vec<_> = usable.take(MAX_RELAYS).collect();
        let authority = |index: &usize| &relays[*index].party.location.url.authority;
        let longer = |chain: Vec<usize>| {
            let fits = |next: &&usize| {
                may_take_position(&relays[**next], chain.len(), privacy.hops)
                    && chain.iter().all(|earlier| authority(earlier) != authority(next))
            };
            usable
                .iter()
                .filter(fits)
                .map(|next| [&chain[..], &[*next]].concat())
                .collect::<Vec<_>>()
        };
        let chains = (0..privacy.hops)
            .fold(vec![vec![]], |chains, _| chains.into_iter().flat_map(longer).collect());
        paths.extend(chains.into_iter().map(|chain| (chain, number)));
    }
    paths.sort();
    if paths.len() <= MAX_PATHS {
        return paths;
    }
    let mut kept = index::sample(&mut rand::rng(), paths.len(), MAX_PATHS).into_vec();
    kept.sort_unstable();
    kept.into_iter().map(|index| paths[index].clone()).collect()
}

/// Explains why no path is allowed, or returns `None` if one is.
pub(crate) fn explain_no_path(directory: &Directory, privacy: &Privacy) -> Option<String> {
    if !chains(directory, privacy).is_empty() {
        return None;
    }
    let Directory { relays, targets } = directory;
    if relays.is_empty() || targets.is_empty() {
        let kind = if relays.is_empty() { "relay" } else { "target" };
        return Some(format!(
            "there is no {kind}, and with [[lists]] the built-in ones are not used"
        ));
    }
    if chains(directory, &Privacy { allow_same_operator: true, ..privacy.clone() }).is_empty() {
        let hops = privacy.hops;
        return Some(format!(
            "hops = {hops} needs {hops} different relays whose `position` lets them stand in a row"
        ));
    }
    let pairs = relays.iter().flat_map(|relay| targets.iter().map(move |target| (relay, target)));
    let reasons = pairs.filter_map(|(relay, target)| {
        conflict(relay, target, privacy)
            .map(|shared| format!("{} and {} share {shared}", relay.party, target.party))
    });
    Some(format!(
        "{}. One operator would see both who asks and what is asked. Use another operator's relay, \
         or set allow_same_operator under [privacy]",
        reasons.take(3).collect::<Vec<_>>().join("; ")
    ))
}
