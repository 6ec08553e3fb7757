//! The `[local]` section.

use std::path::PathBuf;
use std::sync::Arc;

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::Period;
use odoh_policy::LocalNames;
use odoh_wire::{Name, zone_text};
use serde::Deserialize;

use crate::lists::file as list_file;

/// A hosts file of this size has 100,000 names, which take about 60 MB as records. A longer one is
/// most likely a block list.
const MAX_HOSTS_BYTES: u64 = 4 << 20;

/// The `[local]` section: records that the daemon answers itself.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Local {
    /// Records in zone file syntax, one in each string.
    records: Vec<String>,
    record_files: Vec<PathBuf>,
    hosts_files: Vec<PathBuf>,
    /// Files in the format of dnscrypt-proxy's cloaking rules.
    cloaking_files: Vec<PathBuf>,
    /// The TTL of the records that do not state one.
    ttl: Period,
}

impl Default for Local {
    fn default() -> Self {
        Self {
            records: Vec::new(),
            record_files: Vec::new(),
            hosts_files: Vec::new(),
            cloaking_files: Vec::new(),
            ttl: Period::seconds(60),
        }
    }
}

impl Local {
    pub(crate) fn load(&self, file: &ConfigFile) -> Result<LocalNames, ConfigError> {
        let mut names = LocalNames::default();
        let ttl = self.ttl.0.as_secs() as u32;
        // The `$TTL` directive adds a line, which is subtracted from the line numbers below.
        let parse = |text: &str| zone_text::parse(&format!("$TTL {ttl}\n{text}"), &Name::root());

        let origin: Arc<str> = file.to_string().into();
        for (index, (text, line)) in
            self.records.iter().zip(file.lines_of("local.records")).enumerate()
        {
            let invalid = |problem: &str| {
                let problem =
                    format!("expected a record such as \"nas.home.arpa A 192.168.1.5\": {problem}");
                file.invalid(&format!("local.records[{index}]"), problem)
            };
            for (_, record) in parse(text.trim()).map_err(|error| invalid(&error.problem))? {
                names.add(record, &origin, line).map_err(invalid)?;
            }
        }
        for (index, path) in self.record_files.iter().enumerate() {
            let origin = file.locate(path).display().to_string().into();
            file.load(&format!("local.record_files[{index}]"), path, |text| {
                let at = |line: usize, problem: &str| format!("line {}: {problem}", line - 1);
                let mut records =
                    parse(text).map_err(|error| at(error.line, &error.problem))?.into_iter();
                records.try_for_each(|(line, record)| {
                    names.add(record, &origin, line - 1).map_err(|problem| at(line, problem))
                })
            })?;
        }
        for (index, path) in self.hosts_files.iter().enumerate() {
            let origin: Arc<str> = file.locate(path).display().to_string().into();
            let text =
                file.load_text(&format!("local.hosts_files[{index}]"), path, MAX_HOSTS_BYTES)?;
            list_file::log(&origin, &names.add_hosts(&text, &origin, ttl));
        }
        for (index, path) in self.cloaking_files.iter().enumerate() {
            let origin = file.locate(path).display().to_string();
            let text =
                file.load_text(&format!("local.cloaking_files[{index}]"), path, MAX_HOSTS_BYTES)?;
            list_file::log(&origin, &names.add_cloaking(&text, &origin, ttl));
        }
        Ok(names)
    }
}
