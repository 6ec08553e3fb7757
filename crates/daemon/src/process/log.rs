//! Logging to standard error, or to the log file of a Windows service.

#[cfg(not(windows))]
pub(crate) use std::io::stderr as output;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[cfg(windows)]
pub(crate) use super::log_file::output;

/// The command-line options that control logging.
#[derive(Debug, clap::Args)]
pub struct LogArgs {
    /// error, warn, info, debug or trace. No level logs a query name or a client's address.
    /// The daemon's default is info
    #[arg(long, global = true, value_name = "LEVEL")]
    log_level: Option<Level>,
    /// The format of log lines
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl LogArgs {
    /// Returns options that log only warnings and errors, as text.
    pub fn quiet() -> Self {
        Self { log_level: Some(Level::WARN), log_format: Format::Text }
    }

    /// Returns these options, with `level` unless the user has chosen one.
    #[must_use]
    pub fn with_default_level(&self, level: Level) -> Self {
        Self { log_level: self.log_level.or(Some(level)), log_format: self.log_format }
    }

    /// Installs the process-wide logger. Panics if called twice.
    pub(crate) fn install(&self) {
        // Only our own crates may log, because a dependency might log a name or an address.
        let ours = Targets::new().with_target("odoh", self.log_level.unwrap_or(Level::INFO));
        let lines = tracing_subscriber::fmt::layer().with_writer(output).with_target(false);
        // If standard error is closed, reporting that failure on standard error would panic.
        let lines = lines.log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => lines.boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(lines).with(ours).init();
    }
}
