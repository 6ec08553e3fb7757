//! Look-ups in the Public Suffix List.

use psl::{Info, List, Psl};

/// The list, behind a look-up that is compiled only once.
///
/// The `psl` crate's own look-up is 100,000 lines of inline code, which each caller would compile
/// again.
struct SharedList;

impl Psl for SharedList {
    fn find<'a, T: Iterator<Item = &'a [u8]>>(&self, labels: T) -> Info {
        find(&labels.collect::<Vec<_>>())
    }
}

#[inline(never)]
fn find(labels_from_the_right: &[&[u8]]) -> Info {
    List.find(labels_from_the_right.iter().copied())
}

/// Returns whether `name` is itself a listed suffix, as `com` and `co.uk` are.
pub(crate) fn is_suffix(name: &[u8]) -> bool {
    SharedList.suffix(name).is_some_and(|suffix| suffix.is_known() && suffix.as_bytes() == name)
}

/// Returns the part of `name` that its owner has registered, such as `example.co.uk`.
pub(crate) fn registrable_domain(name: &str) -> Option<&str> {
    std::str::from_utf8(SharedList.domain(name.as_bytes())?.trim().as_bytes()).ok()
}
