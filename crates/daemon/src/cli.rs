//! The options that every daemon takes, and the frame around its `main`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use tracing::Level;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::prelude::*;

use crate::{ConfigError, ConfigFile, Error};

/// Room for a socket for each connection and each upstream query. Shells often start at 1024.
const WANTED_DESCRIPTORS: u64 = 65_536;

#[derive(Debug, clap::Args)]
pub struct CommonArgs {
    /// The configuration file. Without one, every key has its default
    #[arg(long, short, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// error, warn, info, debug or trace. No level logs a query name or a client's address
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info")]
    pub log_level: Level,
}

impl CommonArgs {
    pub fn config_file(&self) -> Result<ConfigFile, ConfigError> {
        self.config.as_deref().map_or_else(|| Ok(ConfigFile::default()), ConfigFile::read)
    }
}

/// Sets up logs and the runtime, runs a command, and reports its error with exit code 1.
pub fn run(args: &CommonArgs, command: impl Future<Output = Result<ExitCode, Error>>) -> ExitCode {
    // Only our own crates log: nobody has checked what the others would put there.
    let level = args.log_level;
    let ours = filter_fn(move |event| event.target().starts_with("odoh") && *event.level() <= level);
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    tracing_subscriber::registry().with(lines.with_filter(ours)).init();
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
pub fn check<T>(file: &ConfigFile, load: fn(&ConfigFile) -> Result<T, ConfigError>) -> Result<ExitCode, Error> {
    load(file)?;
    writeln!(std::io::stdout(), "{file}: ok")?;
    Ok(ExitCode::SUCCESS)
}
