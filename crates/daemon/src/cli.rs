//! The options that every daemon takes, and the frame around its `main`.

use std::env;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use tokio::runtime::{Builder, Runtime};

use crate::fs::landlock;
use crate::process::signals::Signals;
use crate::process::systemd;
use crate::{ConfigError, ConfigFile, Error, LogArgs, Running};

/// Room for a socket for each connection and each upstream query. Shells often start at 1024.
const WANTED_DESCRIPTORS: u64 = 65_536;

/// What the default limits on those add up to.
const NEEDED_DESCRIPTORS: u64 = 8_192;

const SYSTEM_CONFIG_FOLDER: &str = "/etc/odoh";

#[derive(Debug, clap::Args)]
pub struct CommonArgs {
    /// The configuration file. By default ROLE.toml in ~/.config/odoh, else in /etc/odoh, else none.
    /// Variables such as ODOH__CACHE__SIZE set keys over it
    #[arg(long, short, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,

    #[command(flatten)]
    pub log: LogArgs,
}

impl CommonArgs {
    /// The file that `--config` names, and no other.
    pub fn config_file(&self) -> Result<ConfigFile, ConfigError> {
        self.config.as_deref().map_or_else(|| Ok(ConfigFile::default()), ConfigFile::read)
    }

    /// That one, else the role's usual one, with the environment's keys over it.
    pub fn config_of(&self, role: &str) -> Result<ConfigFile, ConfigError> {
        let folders =
            user_config_folder().into_iter().chain(cfg!(unix).then(|| SYSTEM_CONFIG_FOLDER.into()));
        let mut usual = folders.map(|folder| folder.join(role).with_extension("toml"));
        let path = self.config.clone().or_else(|| usual.find(|path| is_meant(path)));
        let file = path.as_deref().map_or_else(|| Ok(ConfigFile::default()), ConfigFile::read)?;
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Ok(file.with_environment(env::vars_os().map(|(name, value)| (text(name), text(value)))))
    }
}

/// A broken link, or a file in a folder of ours that is closed to us, must end in an error and not
/// in the defaults.
fn is_meant(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
        || (path.try_exists().is_err() && path.parent().is_some_and(Path::exists))
}

fn user_config_folder() -> Option<PathBuf> {
    let under = |name, folder| {
        env::var_os(name).filter(|base| !base.is_empty()).map(|base| Path::new(&base).join(folder))
    };
    if cfg!(windows) {
        under("APPDATA", "odoh")
    } else {
        under("XDG_CONFIG_HOME", "odoh").or_else(|| under("HOME", ".config/odoh"))
    }
}

/// The options of a daemon that is to serve.
#[derive(Debug, clap::Args)]
pub struct ServeArgs {
    /// Do not confine file access with Landlock, so that a reload can read from any folder
    #[arg(long)]
    unconfined: bool,
}

impl ServeArgs {
    /// Loads a daemon, confines it, starts it, and serves until a signal says to stop.
    pub fn serve<T>(
        &self,
        (common, role): (&CommonArgs, &str),
        load: impl FnOnce(&ConfigFile) -> Result<T, ConfigError>,
        start: impl FnOnce(T) -> Result<Running, Error>,
    ) -> ExitCode {
        frame(&common.log, || {
            systemd::inherit_sockets();
            // Signals are caught from here on, though no thread may start before the confinement.
            let signals = Builder::new_current_thread()
                .enable_io()
                .build()?
                .block_on(async { Signals::new() })?;
            let file = common.config_of(role)?;
            file.path().inspect(|path| tracing::info!("reading {}", path.display()));
            if let Ok(limit @ ..NEEDED_DESCRIPTORS) =
                rlimit::increase_nofile_limit(WANTED_DESCRIPTORS)
            {
                tracing::warn!(
                    "only {limit} file descriptors are allowed, which may run out: raise `ulimit -n`"
                );
            }
            let daemon = load(&file)?;
            if !self.unconfined {
                landlock::to(file.used_paths());
            }
            block_on(async { start(daemon)?.serve(signals, &file).await })
        })
    }
}

/// Sets up logs and the runtime, runs a command, and reports its error with exit code 1.
pub fn run(log: &LogArgs, command: impl Future<Output = Result<ExitCode, Error>>) -> ExitCode {
    frame(log, || block_on(command))
}

fn frame(log: &LogArgs, command: impl FnOnce() -> Result<ExitCode, Error>) -> ExitCode {
    #[cfg(all(target_env = "gnu", target_os = "linux", target_feature = "crt-static"))]
    crate::process::static_glibc::keep_to_built_in_lookups();
    log.install();
    command().unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "error: {error}");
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

/// The `check` command. `load` is what the daemon itself starts with.
pub fn check<T>(
    file: &ConfigFile,
    load: impl FnOnce(&ConfigFile) -> Result<T, ConfigError>,
) -> Result<ExitCode, Error> {
    load(file)?;
    writeln!(std::io::stdout(), "{file}: ok")?;
    Ok(ExitCode::SUCCESS)
}
