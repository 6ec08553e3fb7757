//! The options that every daemon takes, and the frame around its `main`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use crate::{ConfigError, ConfigFile, Error, LogArgs};

/// Room for a socket for each connection and each upstream query. Shells often start at 1024.
const WANTED_DESCRIPTORS: u64 = 65_536;

#[derive(Debug, clap::Args)]
pub struct CommonArgs {
    /// The configuration file. Without one, every key has its default
    #[arg(long, short, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,

    #[command(flatten)]
    pub log: LogArgs,
}

impl CommonArgs {
    pub fn config_file(&self) -> Result<ConfigFile, ConfigError> {
        self.config.as_deref().map_or_else(|| Ok(ConfigFile::default()), ConfigFile::read)
    }
}

/// Sets up logs and the runtime, runs a command, and reports its error with exit code 1.
pub fn run(log: &LogArgs, command: impl Future<Output = Result<ExitCode, Error>>) -> ExitCode {
    log.install();
    let _ = rlimit::increase_nofile_limit(WANTED_DESCRIPTORS);

    let outcome = tokio::runtime::Runtime::new().map_err(Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(command);
        // A look-up that is stuck in the system's resolver must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    outcome.unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "error: {error}");
        ExitCode::FAILURE
    })
}

/// The `check` command. `load` is what the daemon itself starts with.
pub fn check<T>(
    file: &ConfigFile,
    load: impl FnOnce(&ConfigFile) -> Result<T, ConfigError>,
) -> Result<ExitCode, Error> {
    load(file)?;
    writeln!(std::io::stdout(), "{file}: ok")?;
    Ok(ExitCode::SUCCESS)
}
