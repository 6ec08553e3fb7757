//! `odoh-target keys`: shows or retires the keys, or makes a seed.

use std::io::{ErrorKind, Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use data_encoding::HEXLOWER;
use odoh::{KeyRing, Stage};
use odoh_daemon::{ConfigFile, Error, StateDir, StateError};
use odoh_resolver::{Clock, SystemClock};

use crate::config::Config;
use crate::keys::{KeySettings, Seed, file};

/// How long `retire` waits for new keys. A running target notices the missing file within a second,
/// and the rest allows for a slow disk.
const RETIRE_WAIT: Duration = Duration::from_secs(3);
/// How often `retire` looks for new keys: often enough that the user notices no delay.
const RETIRE_POLL: Duration = Duration::from_millis(50);

/// Show the IDs, suites and lifetimes of the target's keys, or replace them
#[derive(clap::Args)]
pub(crate) struct KeysCommand {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write a new secret for keys.seed_file, which replicas share
    MakeSeed {
        /// The file to create. It must not exist yet
        file: PathBuf,
    },
    /// Erase every key at once, after a leak. A running target makes new ones within a second
    Retire,
}

impl KeysCommand {
    pub(crate) async fn run(self, file: &ConfigFile) -> Result<ExitCode, Error> {
        let load = || -> Result<_, Error> {
            let config: Config = file.parse()?;
            Ok((config.keys.load(file)?, config.state(file)))
        };
        match self.action {
            Some(Action::MakeSeed { file: path }) => make_seed(path)?,
            Some(Action::Retire) => match load()? {
                (KeySettings { seed: Some(_), .. }, _) => {
                    let problem = "keys come from the seed. To retire them, make a new one with \
                                   `keys make-seed`, and move it over this file on every replica";
                    return Err(file.invalid("keys.seed_file", problem).into());
                }
                (settings, state) => retire(&state).await.and_then(|()| show(&settings, &state))?,
            },
            None => load().and_then(|(settings, state)| show(&settings, &state))?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn make_seed(path: PathBuf) -> Result<(), Error> {
    if let Err(error) = Seed::create(&path) {
        let problem = match error.kind() {
            ErrorKind::AlreadyExists => {
                "it exists. To replace a seed, make a new file and move it over the old".into()
            }
            _ => error.to_string(),
        };
        return Err(Error::File { path, problem });
    }
    let path = path.display();
    Ok(writeln!(
        stdout(),
        "wrote {path}. Keep it secret, as every past and future key derives from it"
    )?)
}

/// Deletes `keys.json`, and waits for a running target to make new keys.
///
/// The command writes no keys itself: it may run as another user, whose file the daemon cannot
/// read.
async fn retire(state: &StateDir) -> Result<(), Error> {
    let load = || file::peek(state, SystemClock.unix_time());
    let old = load().or_else(|error| match error {
        StateError::Damaged { .. } => Ok(Vec::new()),
        _ => Err(error),
    })?;
    if !state.erase(file::NAME)? {
        let problem =
            "there is no such file, so nothing is retired. Is state_dir the daemon's?".into();
        return Err(Error::File { path: state.path(file::NAME), problem });
    }
    for _ in 0..RETIRE_WAIT.div_duration_f32(RETIRE_POLL) as u32 {
        tokio::time::sleep(RETIRE_POLL).await;
        let new = load()?;
        // If the target was rotating during the deletion, it has written the old keys back.
        if new.iter().any(|key| old.iter().any(|old| old.seed == key.seed)) {
            state.remove(file::NAME)?;
        } else if !new.is_empty() {
            return Ok(writeln!(
                stdout(),
                "The old keys are erased, and the running target has new ones."
            )?);
        }
    }
    Ok(writeln!(stdout(), "The old keys are erased. The target will make new ones when it runs.")?)
}

/// Prints a table of the keys.
fn show(settings: &KeySettings, state: &StateDir) -> Result<(), Error> {
    let now = SystemClock.unix_time();
    let mut out = stdout().lock();
    let keys = [settings.derived_keys(now), file::peek(state, now)?].concat();
    if keys.is_empty() {
        let path = state.path(file::NAME);
        return Ok(writeln!(
            out,
            "There are no keys in {}: the target makes them when it starts.",
            path.display()
        )?);
    }
    let time = |seconds: u64| {
        let time =
            seconds.try_into().ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
        time.map_or("-".into(), |time| time.to_string())
    };
    let mut row = |[suite, stage, from, until, expires, id]: [&str; 6]| {
        writeln!(out, "{suite:16} {stage:9} {from:21} {until:21} {expires:21} {id}")
    };
    row(["SUITE", "STAGE", "CURRENT FROM", "CURRENT UNTIL", "HONOURED UNTIL", "KEY ID"])?;
    for (key, pair) in KeyRing::new(&keys).keys() {
        let (stage, until) = match key.stage {
            _ if key.expires <= now => ("expired", "-".into()),
            Stage::Retiring => ("retiring", "-".into()),
            Stage::Current => ("current", time(settings.rotation.due(key))),
            Stage::Next => ("next", time(settings.rotation.due(key))),
        };
        let id = HEXLOWER.encode(pair.config().key_id());
        row([key.suite.name(), stage, &time(key.created), &until, &time(key.expires), &id])?;
    }
    Ok(())
}
