//! The formats of the files that keep the answer cache, and what a recursive resolver has learnt.

pub(super) mod answers;
pub(super) mod envelope;
pub(super) mod infrastructure;

use std::io;

use crate::clock::Timestamp;
use envelope::Header;

/// Counts a file's answers for the fuzzer. The settings and the time are taken from the file's own
/// header, so those checks always pass.
pub(crate) fn count_answers(file: &[u8]) -> Option<usize> {
    answers::read(io::Cursor::new(file), Header::peek(file)?, Timestamp::now(), |_, _| {}).ok()
}
