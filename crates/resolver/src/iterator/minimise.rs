//! QNAME minimisation (RFC 9156): how many labels of a name each query reveals.

use crate::limits::{MINIMISE_SINGLE_STEPS, MINIMISE_STEPS};

/// Returns the label count of the next query, given that `known` of the name's `total` labels have
/// been resolved in `steps` minimised queries.
///
/// Later steps add several labels, so that a long name cannot cause many queries (RFC 9156 §2.3).
pub(super) fn next_length(known: usize, total: usize, steps: usize) -> usize {
    let hidden = total.saturating_sub(known);
    let added = match steps {
        ..MINIMISE_SINGLE_STEPS => 1,
        MINIMISE_SINGLE_STEPS..MINIMISE_STEPS => (hidden / (MINIMISE_STEPS - steps)).max(1),
        _ => hidden,
    };
    total.min(known + added)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eighteen_labels_take_the_steps_of_rfc_9156() {
        let lengths = (0..MINIMISE_STEPS).scan(0, |known, steps| {
            *known = next_length(*known, 18, steps);
            Some(*known)
        });
        assert_eq!(lengths.collect::<Vec<_>>(), [1, 2, 3, 4, 6, 8, 10, 12, 15, 18]);
    }
}
