//! How much of a name each zone is shown (RFC 9156).

use crate::limits::{MINIMISE_SINGLE_STEPS, MINIMISE_STEPS};

/// The label count of the next query, when `known` of `total` labels are behind us and `steps`
/// minimised queries have been made. Later steps take several labels, so a long name stays cheap.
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
