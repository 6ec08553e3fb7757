//! Applies changes to the machine, and records how to undo each. The record is on disk before the
//! change is made, so an install that dies half-way can be undone too.

use std::fs;
use std::io::{self, ErrorKind, Write, stdout};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::change::{Change, WindowsChange};
use super::host::{Host, error_at};
use super::program::Program;
use super::undo::{Saved, Undo};
#[cfg(windows)]
use super::windows::{registry, services};
use crate::error::Error;
use crate::fs::atomic::{Mode, create_private_folder, replace_file};
use crate::fs::state::{StateDir, StateFile};

/// How long a file that is in use is tried again. Windows locks a program's file until its process
/// has ended, which is a moment after its service has stopped.
const IN_USE_TIME: Duration = Duration::from_secs(10);
/// The pause before a file that is in use is tried again.
const IN_USE_PAUSE: Duration = Duration::from_millis(200);
/// Windows' errors for a file that is in use: access denied, and a sharing violation.
const IN_USE_ERRORS: [i32; 2] = [5, 32];

/// Returns where the original of a replaced file is kept. No program reads a file with this
/// extension as configuration.
fn original_of(path: &Path) -> PathBuf {
    path.with_added_extension("before-odoh")
}

fn ignore_not_found(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Runs `change`, and on Windows repeats it for a while if its file is in use.
fn once_unused(change: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let is_in_use = |error: &io::Error| {
        cfg!(windows) && error.raw_os_error().is_some_and(|code| IN_USE_ERRORS.contains(&code))
    };
    let started = Instant::now();
    loop {
        match change() {
            Err(error) if is_in_use(&error) && started.elapsed() < IN_USE_TIME => {
                sleep(IN_USE_PAUSE);
            }
            outcome => return outcome,
        }
    }
}

/// Returns whether `path` is this process's own program on Windows, where it can then be neither
/// replaced nor removed.
fn is_locked_by_us(path: &Path) -> bool {
    let own = || std::env::current_exe()?.canonicalize();
    cfg!(windows) && path.canonicalize().is_ok_and(|path| own().is_ok_and(|own| own == path))
}

/// Creates a folder that is open to all, as a program is, whatever the umask.
fn create_public_folder(folder: &Path) -> io::Result<()> {
    // The folder exists by now if the journal, which has just been saved, is under it.
    fs::create_dir_all(folder)?;
    #[cfg(unix)]
    fs::set_permissions(
        folder,
        std::os::unix::fs::PermissionsExt::from_mode(Mode::Program as u32),
    )?;
    Ok(())
}

/// Rewrites a user's text file in place, which keeps its owner, its mode and any link to it.
fn edit(path: &Path, change: impl FnOnce(String) -> String) -> io::Result<()> {
    fs::write(path, change(fs::read_to_string(path)?))
}

/// Fails unless this user may change the system's files.
#[cfg(unix)]
fn require_root(host: &Host) -> Result<(), Error> {
    use rustix::fs::{Access, access};
    match access(host.path("/etc"), Access::WRITE_OK) {
        Err(rustix::io::Errno::ACCESS) => Err(Error::Failed(format!(
            "this changes the system. {}",
            crate::fs::state::RUN_AS_ROOT
        ))),
        _ => Ok(()),
    }
}

/// The record of what has been installed on a host.
pub struct Journal<'a> {
    host: &'a Host,
    program: Program,
    state: StateDir,
    saved: Saved,
    is_dry_run: bool,
    /// The Windows service that this run has stopped for an update, and not started again.
    stopped_service: Option<String>,
}

impl<'a> Journal<'a> {
    /// Reads the journal of `program`. In a dry run, changes are printed and not made.
    pub fn open(host: &'a Host, program: Program, is_dry_run: bool) -> Result<Self, Error> {
        #[cfg(windows)]
        if !is_dry_run {
            services::require_administrator()?;
        }
        #[cfg(unix)]
        if !is_dry_run {
            require_root(host)?;
        }
        let state = StateDir::at(host.path(&program.journal_folder()));
        let saved = state.peek()?.unwrap_or_default();
        Ok(Self { host, program, state, saved, is_dry_run, stopped_service: None })
    }

    /// Runs `install`. If it fails and nothing was installed before, its changes are undone.
    pub async fn install(
        mut self,
        install: impl AsyncFnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let is_first = self.saved.steps.is_empty();
        let Err(error) = install(&mut self).await else { return Ok(()) };
        // An earlier install stays: undoing the client's unasked would be a silent downgrade.
        if is_first && !self.saved.steps.is_empty() {
            writeln!(stdout(), "That failed, so every change is undone: {error}")?;
            self.undo()?;
        } else if let Some(name) = self.stopped_service.take() {
            // The system still asks the service, so a failed update must not leave it stopped.
            if let Err(error) = self.apply_to_windows(WindowsChange::StartService(name)) {
                writeln!(io::stderr(), "warning: {error}")?;
            }
        }
        Err(error)
    }

    /// Undoes every change, or says that there is none.
    pub fn uninstall(mut self) -> Result<(), Error> {
        if self.saved.steps.is_empty() {
            return Ok(writeln!(stdout(), "Nothing is installed.")?);
        }
        self.undo()
    }

    /// Prints a step, and returns whether to carry it out, which is false in a dry run.
    pub fn announce(&self, step: &str) -> Result<bool, Error> {
        writeln!(stdout(), "{}{step}", if self.is_dry_run { "would " } else { "" })?;
        Ok(!self.is_dry_run)
    }

    /// Announces the writing of a file. A dry run also shows the file's text.
    fn announce_text(&self, path: &str, text: &str) -> Result<bool, Error> {
        let mut step = format!("write {path}");
        if self.is_dry_run {
            step.extend(text.lines().map(|line| format!("\n    {line}")));
        }
        self.announce(&step)
    }

    /// Returns whether the journal has an undo step for `subject`.
    fn knows(&self, subject: &str) -> bool {
        self.saved.steps.iter().any(|step| step.subject() == subject)
    }

    /// Saves an undo step, unless the journal already has one for the same subject.
    fn record(&mut self, undo: Undo) -> Result<(), Error> {
        if !self.is_dry_run && !self.knows(undo.subject()) {
            self.saved.steps.push(undo);
            self.state.save(&self.saved).inspect_err(|_| drop(self.saved.steps.pop()))?;
        }
        Ok(())
    }

    /// Makes the changes in order, and stops at the first that fails.
    pub fn apply(&mut self, changes: Vec<Change>) -> Result<(), Error> {
        for change in changes {
            match change {
                Change::Write { path, text } if self.announce_text(&path, &text)? => {
                    self.write(&path, text.as_bytes(), Mode::Public)?;
                }
                Change::WriteEditable { path, text } if self.announce_text(&path, &text)? => {
                    self.make_folders(&path)?;
                    self.record(Undo::RemoveUnedited { path: path.clone(), text: text.clone() })?;
                    self.write(&path, text.as_bytes(), Mode::Public)?;
                }
                Change::Append { path, text }
                    if self.announce_text(&format!("to the end of {path}"), &text)? =>
                {
                    self.record(Undo::RemoveAppended { path: path.clone(), text: text.clone() })?;
                    let path = self.host.path(&path);
                    edit(&path, |old| old + &text).map_err(error_at(&path))?;
                }
                Change::CopyProgram(path) if is_locked_by_us(&self.host.path(&path)) => {}
                Change::CopyProgram(path)
                    if self.announce(&format!("copy this program to {path}"))? =>
                {
                    self.write(&path, &fs::read(std::env::current_exe()?)?, Mode::Program)?;
                }
                Change::Run(command) if self.announce(&format!("run {}", command.join(" ")))? => {
                    self.host.run(&command)?;
                }
                Change::TryToRun(command)
                    if self.announce(&format!("run {}", command.join(" ")))? =>
                {
                    if let Err(error) = self.host.run(&command) {
                        writeln!(io::stderr(), "warning: {error}")?;
                    }
                }
                Change::MakeStateFolder(path) if self.announce(&format!("create {path}"))? => {
                    let folder = self.host.path(&path);
                    create_private_folder(&folder).map_err(error_at(&folder))?;
                }
                Change::Windows(change) => self.apply_to_windows(change)?,
                Change::OnUndo { subject, command, needed_if } => {
                    self.record(Undo::Run { subject, command, needed_if })?;
                }
                // In a dry run, each step is only announced.
                _ => {}
            }
        }
        Ok(())
    }

    #[cfg(windows)]
    fn apply_to_windows(&mut self, change: WindowsChange) -> Result<(), Error> {
        match change {
            WindowsChange::RegisterService(service) => {
                let name = &service.name;
                // Someone else's service could not be put back as it was.
                if !self.knows(name) && services::exists(name)? {
                    let advice = format!("Remove it with `sc.exe delete {name}`");
                    return Err(Error::Failed(format!("a service {name} is in the way. {advice}")));
                }
                if self.announce(&format!("register the service {name}, as {}", service.account))? {
                    self.record(Undo::RemoveService { name: name.clone() })?;
                    services::register(&service)?;
                }
            }
            WindowsChange::StartService(name)
                if self.announce(&format!("start the service {name}"))? =>
            {
                self.stopped_service = None;
                services::start(&name)?;
            }
            WindowsChange::StopService(name)
                if self.knows(&name) && self.announce(&format!("stop the service {name}"))? =>
            {
                services::stop(&name)?;
                self.stopped_service = Some(name);
            }
            WindowsChange::SetRegistry { key, name, text, setting }
                if self.announce(&format!("set {setting} to {text}"))? =>
            {
                self.record(Undo::RestoreRegistry {
                    key: key.clone(),
                    name: name.clone(),
                    text: registry::read(&key, &name)?,
                    setting,
                })?;
                registry::write(&key, &name, Some(&text))?;
            }
            _ => {}
        }
        Ok(())
    }

    #[cfg(not(windows))]
    fn apply_to_windows(&self, _: WindowsChange) -> Result<(), Error> {
        Err(Error::Failed("this system is not Windows".into()))
    }

    /// Creates the missing folders above the file `name`, and records each for removal.
    fn make_folders(&mut self, name: &str) -> Result<(), Error> {
        for (end, _) in name.match_indices(std::path::is_separator).skip(1) {
            let path = name[..end].into();
            let folder = self.host.path(&name[..end]);
            if !folder.exists() {
                self.record(Undo::RemoveFolder { path })?;
                create_public_folder(&folder).map_err(error_at(&folder))?;
            }
        }
        Ok(())
    }

    fn write(&mut self, name: &str, bytes: &[u8], mode: Mode) -> Result<(), Error> {
        self.make_folders(name)?;
        let path = self.host.path(name);
        let original = original_of(&path);
        let is_known = self.knows(name);
        let has_original = original.symlink_metadata().is_ok();
        if has_original && !is_known {
            return Err(Error::File {
                path: original,
                problem: "it is in the way. Put it back, or remove it".into(),
            });
        }
        self.record(if self.host.has(name) {
            Undo::Restore { path: name.into() }
        } else {
            Undo::Remove { path: name.into() }
        })?;
        // The journal decides, as the file that is there now may be from an earlier install.
        let is_kept = self
            .saved
            .steps
            .iter()
            .any(|step| matches!(step, Undo::Restore { path } if path == name));
        if is_kept && !has_original {
            fs::hard_link(&path, &original).map_err(error_at(&path))?;
        }
        once_unused(|| replace_file(&path, bytes, mode)).map_err(error_at(&path))
    }

    /// Undoes the changes, last first. It stops at a setting that cannot be restored, so that the
    /// system is never left asking a service that is gone. The remaining steps stay recorded.
    fn undo(&mut self) -> Result<(), Error> {
        while let Some(step) = self.saved.steps.last() {
            self.undo_step(step)?;
            self.saved.steps.pop();
            if !self.is_dry_run {
                self.state.save(&self.saved)?;
            }
        }
        if !self.is_dry_run && self.state.remove(Saved::NAME)? {
            let _ = fs::remove_dir(self.host.path(&self.program.journal_folder()));
        }
        Ok(())
    }

    /// Undoes one change, which may never have been made or may have been undone already.
    fn undo_step(&self, step: &Undo) -> Result<(), Error> {
        let path = self.host.path(step.subject());
        let done = match step {
            Undo::Restore { path: name } | Undo::Remove { path: name }
                if is_locked_by_us(&path) =>
            {
                return self.announce(&format!("keep {name}, which is running")).map(drop);
            }
            Undo::Restore { path: name } if self.announce(&format!("restore {name}"))? => {
                let original = original_of(&path);
                let is_ours = self.host.read(name).contains(&self.program.marker());
                if original.symlink_metadata().is_err() && is_ours {
                    let problem = format!("it is gone. Write {name} anew, then uninstall again");
                    return Err(Error::File { path: original, problem });
                }
                // If both names are still links to one file, `rename` does nothing and leaves both.
                let renamed = ignore_not_found(once_unused(|| fs::rename(&original, &path)));
                renamed.and_then(|()| ignore_not_found(fs::remove_file(&original)))
            }
            Undo::RemoveAppended { path: name, text } if self.host.read(name).ends_with(text) => {
                match self.announce(&format!("restore {name}"))? {
                    true => edit(&path, |old| old.strip_suffix(text).unwrap_or(&old).into()),
                    false => Ok(()),
                }
            }
            Undo::RemoveUnedited { path: name, text }
            | Undo::RemoveAppended { path: name, text }
                if self.host.has(name) && self.host.read(name) != *text =>
            {
                return self.announce(&format!("keep {name}, which has been edited")).map(drop);
            }
            Undo::Remove { path: name } | Undo::RemoveUnedited { path: name, .. }
                if self.announce(&format!("remove {name}"))? =>
            {
                ignore_not_found(once_unused(|| fs::remove_file(&path)))
            }
            // The folder stays if someone has put a file of their own in it.
            Undo::RemoveFolder { .. } if !self.is_dry_run => fs::remove_dir(&path).or(Ok(())),
            Undo::Run { needed_if: Some(test), .. } if self.host.run(test).is_err() => Ok(()),
            Undo::Run { command, needed_if, .. }
                if self.announce(&format!("run {}", command.join(" ")))? =>
            {
                match self.host.run(command) {
                    Err(error) if needed_if.is_some() => return Err(error),
                    Err(error) => writeln!(io::stderr(), "warning: {error}"),
                    Ok(_) => Ok(()),
                }
            }
            #[cfg(windows)]
            Undo::RemoveService { name }
                if self.announce(&format!("remove the service {name}"))? =>
            {
                return services::remove(name);
            }
            #[cfg(windows)]
            Undo::RestoreRegistry { key, name, text, setting }
                if self.announce(&format!("restore {setting}"))? =>
            {
                return registry::write(key, name, text.as_deref());
            }
            _ => Ok(()),
        };
        done.map_err(error_at(&path))
    }
}
