//! The command-line options that every daemon takes, and the start-up code around its `main`.

use std::env;
use std::ffi::OsString;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use tokio::runtime::{Builder, Runtime};

use crate::config::search::find_default_file;
use crate::config::{ConfigError, ConfigFile};
use crate::control::Control;
use crate::error::Error;
use crate::fs::landlock;
use crate::process::log::LogArgs;
use crate::process::signals::Signals;
use crate::process::{panic, systemd};
use crate::running::Running;

/// The file descriptor limit that a daemon asks for. Each connection and each upstream query takes
/// a socket, and shells often set a limit of 1024.
const WANTED_DESCRIPTORS: u64 = 65_536;

/// The file descriptor limit below which a daemon warns. The default limits on connections and
/// upstream queries add up to this.
const NEEDED_DESCRIPTORS: u64 = 8_192;

/// The command-line options that a daemon and all of its subcommands take.
#[derive(Debug, clap::Args)]
pub struct CommonArgs {
    /// The configuration file. By default it is client.toml, relay.toml or target.toml in
    /// ~/.config/odoh, else in /etc/odoh. Variables such as ODOH__CACHE__SIZE override its keys
    #[arg(long, short, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// The logging options.
    #[command(flatten)]
    pub log: LogArgs,
}

impl CommonArgs {
    /// Reads the file that `--config` names, ignoring the default locations and the environment.
    #[deprecated(note = "use `config_of`")]
    pub fn config_file(&self) -> Result<ConfigFile, ConfigError> {
        ConfigFile::read_or_default(self.config.as_deref())
    }

    /// Reads the file that `--config` names, or else the default file for `role`.
    ///
    /// `ODOH__…` environment variables override the file's keys.
    pub fn config_of(&self, role: &str) -> Result<ConfigFile, ConfigError> {
        let path = self.config.clone().or_else(|| find_default_file(role));
        let file = ConfigFile::read_or_default(path.as_deref())?;
        let text = |text: OsString| text.to_string_lossy().into_owned();
        Ok(file.with_environment(env::vars_os().map(|(name, value)| (text(name), text(value)))))
    }

    /// Reads the configuration for a command, as [`config_of`](Self::config_of) does. If the daemon
    /// runs in a state folder that only its service manager names, the command shares that folder.
    pub fn config_for_command(&self, role: &str) -> Result<ConfigFile, ConfigError> {
        let file = self.config_of(role)?;
        // The command itself reports a mistake in the file.
        let control = Control::find(&file, role).ok();
        Ok(match control.as_ref().and_then(Control::unnamed_service_folder) {
            Some(folder) => file.with_state_in(folder),
            None => file,
        })
    }
}

/// The command-line options that apply only when the daemon itself is run.
#[derive(Debug, clap::Args)]
pub struct ServeArgs {
    /// Do not confine file access with Landlock, so that a reload can read from any folder
    #[arg(long)]
    unconfined: bool,
    /// Run under the service control manager, as `service install` arranges
    #[cfg(windows)]
    #[arg(long, hide = true)]
    windows_service: bool,
}

impl ServeArgs {
    /// Runs a daemon until it stops, and returns its exit code.
    ///
    /// `load` checks the configuration and reads the files that it names. File access is then
    /// confined to those files' folders, and `start` binds the listeners inside a tokio runtime.
    ///
    /// The exit code is 1 if the daemon cannot start, or if one of its long-lived tasks panics.
    pub fn serve<T>(
        &self,
        (common, role): (&CommonArgs, &str),
        load: impl FnOnce(&ConfigFile) -> Result<T, ConfigError>,
        start: impl FnOnce(T) -> Result<Running, Error>,
    ) -> ExitCode {
        run_main(&common.log, || {
            #[cfg(windows)]
            if self.windows_service {
                let log = crate::config::windows_folders::log(&format!("odoh-{role}"));
                crate::process::windows_service::connect(&log)?;
            }
            systemd::inherit_sockets();
            // Loading can be slow, so signals are caught before it. This runtime is single-threaded
            // because Landlock would not confine a thread that had already started.
            let signals = Builder::new_current_thread()
                .enable_io()
                .build()?
                .block_on(async { Signals::new() })?;
            let file = common.config_of(role)?;
            if let Some(path) = file.path() {
                tracing::info!("reading {}", path.display());
            }
            if let Ok(limit @ ..NEEDED_DESCRIPTORS) =
                rlimit::increase_nofile_limit(WANTED_DESCRIPTORS)
            {
                tracing::warn!(
                    "only {limit} file descriptors are allowed, which may run out: raise `ulimit -n`"
                );
            }
            let daemon = load(&file)?;
            if !self.unconfined {
                landlock::confine_to(file.used_paths());
            }
            let exit_code = block_on(async { start(daemon)?.serve(signals, &file).await })?;
            #[cfg(windows)]
            if exit_code == ExitCode::SUCCESS {
                crate::process::windows_service::report_clean_stop();
            }
            Ok(exit_code)
        })
    }
}

/// Runs a subcommand with logging and a tokio runtime. An error is printed and gives exit code 1.
pub fn run(log: &LogArgs, command: impl Future<Output = Result<ExitCode, Error>>) -> ExitCode {
    run_main(log, || block_on(command))
}

/// Sets up the process-wide state, runs `command`, and prints its error.
fn run_main(log: &LogArgs, command: impl FnOnce() -> Result<ExitCode, Error>) -> ExitCode {
    #[cfg(all(target_env = "gnu", target_os = "linux", target_feature = "crt-static"))]
    crate::process::static_glibc::use_only_built_in_nss_modules();
    log.install();
    panic::install_hook();
    command().unwrap_or_else(|error| {
        // A reader such as `head` has closed the output on purpose.
        if !matches!(&error, Error::System(cause) if cause.kind() == ErrorKind::BrokenPipe) {
            let _ = writeln!(crate::process::log::output(), "error: {error}");
        }
        ExitCode::FAILURE
    })
}

fn block_on(command: impl Future<Output = Result<ExitCode, Error>>) -> Result<ExitCode, Error> {
    let runtime = Runtime::new()?;
    let outcome = runtime.block_on(command);
    // A look-up that is stuck in the system's resolver must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// Runs the `check` subcommand, which validates a configuration and binds nothing.
///
/// `load` should be the function that the daemon itself starts with, so that the two agree.
pub fn check<T>(
    file: &ConfigFile,
    load: impl FnOnce(&ConfigFile) -> Result<T, ConfigError>,
) -> Result<ExitCode, Error> {
    load(file)?;
    writeln!(std::io::stdout(), "{file}: ok")?;
    Ok(ExitCode::SUCCESS)
}
