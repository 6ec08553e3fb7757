//! Block lists and allow lists: the `selection` that a configuration makes, reading a list `file`,
//! and keeping a `download` up to date.

pub(crate) mod download;
pub(crate) mod file;
pub(crate) mod selection;
pub(crate) mod well_known;
