//! Block lists and allow lists: reading a list `file`, and keeping a `download` up to date.

pub(crate) mod download;
pub(crate) mod file;
pub(crate) mod subscription;
