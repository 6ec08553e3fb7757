//! Entry points to private parsers, for the targets in `fuzz/`. Any release may change them.

use std::net::SocketAddr;

use crate::lists::file as list_file;

/// Parses a saved cache and returns the number of answers in it. `content` is the file without its
/// checksum, which is added here so that the fuzzer gets past that check.
pub fn saved_answers(content: &[u8]) -> Option<usize> {
    crate::cache::file::count_answers(
        &[content, &list_file::checksum(content).to_be_bytes()].concat(),
    )
}

/// Parses a block list, plain or gzipped, and returns the number of entries in it.
pub fn list_entries(bytes: &[u8]) -> Option<usize> {
    let text = list_file::to_text(bytes).ok()?;
    Some(list_file::parse("", &text, Default::default()).ok()?.report().entries)
}

/// Returns the resolvers that macOS would have, if `scutil` answered each script with this output.
pub fn scutil_resolvers(output: impl Fn(&str) -> String) -> Vec<SocketAddr> {
    crate::forward::scutil_resolvers(output)
}
