//! `odoh-client import`: makes a configuration from a `dnscrypt-proxy.toml`.
//!
//! Each setting is taken out of the old file as it is converted. Whatever is left at the end has no
//! equivalent, so no setting can be dropped in silence.

mod forwarding;
mod new_file;
mod old_file;
mod servers;
mod settings;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use odoh_daemon::{ConfigFile, Error, read_small_text};

use crate::client::Client;
use new_file::NewFile;
use old_file::{OldFile, ReadFile};

/// Print a configuration that does what a dnscrypt-proxy.toml does
///
/// Settings that have no equivalent are named on standard error
#[derive(clap::Args)]
pub(crate) struct Import {
    /// The configuration of dnscrypt-proxy, such as /etc/dnscrypt-proxy/dnscrypt-proxy.toml
    file: PathBuf,
}

/// A new configuration, and a line for each setting that it does not carry over as it was.
pub(crate) struct Imported {
    pub(crate) config: String,
    pub(crate) notes: Vec<String>,
}

/// Converts the text of a `dnscrypt-proxy.toml` in `folder`. Its other files are read by `read`.
pub(crate) fn convert(text: &str, folder: &Path, read: ReadFile<'_>) -> Result<Imported, String> {
    let mut old = OldFile::parse(text, folder, read)?;
    let mut new = NewFile::default();
    settings::convert_listeners(&mut old, &mut new);
    let bootstrap = settings::convert_outbound(&mut old, &mut new);
    settings::convert_filters(&mut old, &mut new);
    settings::convert_cache(&mut old, &mut new);
    servers::convert(&mut old, &mut new);
    forwarding::convert(&mut old, &mut new, &bootstrap);
    Ok(Imported { config: new.to_string(), notes: old.into_notes() })
}

impl Import {
    pub(crate) fn run(self) -> Result<ExitCode, Error> {
        let path = std::path::absolute(&self.file)?;
        let invalid = |problem| Error::File { path: self.file.clone(), problem };
        let read = &|path: &Path| read_small_text(path).map(|text| text.to_string());
        let text = read(&path).map_err(|error| invalid(error.to_string()))?;
        let Imported { config, notes } =
            convert(&text, path.parent().unwrap_or(&path), read).map_err(invalid)?;
        write!(io::stdout(), "{config}")?;
        notes.iter().try_for_each(|note| writeln!(io::stderr(), "note: {note}"))?;
        Client::load(&ConfigFile::new("the new configuration".as_ref(), &config))?;
        Ok(ExitCode::SUCCESS)
    }
}
