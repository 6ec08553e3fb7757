//! The configuration that is being written.

use std::fmt;

/// Sections of TOML, in the order in which they were begun.
#[derive(Default)]
pub(super) struct NewFile {
    /// The heading of each section, and its lines.
    sections: Vec<(String, String)>,
}

impl NewFile {
    /// Sets a key of `[section]` to `value`, which must be TOML.
    pub(super) fn set(&mut self, section: &str, key: &str, value: impl fmt::Display) {
        let heading = format!("[{section}]");
        let line = format!("{key} = {value}\n");
        match self.sections.iter_mut().find(|(known, _)| *known == heading) {
            Some((_, lines)) => *lines += &line,
            None => self.sections.push((heading, line)),
        }
    }

    /// Adds an entry to `[[array]]`, with keys whose values must be TOML.
    pub(super) fn push(&mut self, array: &str, keys: &[(&str, String)]) {
        let lines = keys.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        self.sections.push((format!("[[{array}]]"), lines));
    }
}

impl fmt::Display for NewFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "# Made by `odoh-client import`. The files that it names are read in place.")?;
        self.sections.iter().try_for_each(|(heading, lines)| write!(f, "\n{heading}\n{lines}"))
    }
}
