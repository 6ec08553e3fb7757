//! The ways in to private parsers, for `fuzz/`. They may change in any release.

use crate::lists::file as list_file;

/// How many answers a saved cache gives. `content` is the file without its checksum.
pub fn saved_answers(content: &[u8]) -> Option<usize> {
    crate::cache::file::count_answers(
        &[content, &list_file::checksum(content).to_be_bytes()].concat(),
    )
}

/// How many entries a list gives, packed or not.
pub fn list_entries(bytes: &[u8]) -> Option<usize> {
    let text = list_file::to_text(bytes).ok()?;
    Some(list_file::parse("", &text).ok()?.report().entries)
}
