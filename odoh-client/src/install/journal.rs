//! Applies changes to the machine, and records how to undo each. The record is on disk before the
//! change is made, so an install that dies half-way can be undone too.

use std::fs;
use std::io::{self, ErrorKind, Write, stdout};
use std::path::{Path, PathBuf};

use odoh_daemon::{ConfigFile, Error, Mode, StateDir, StateFile, replace_file};
use serde::{Deserialize, Serialize};

use super::files::MARKER;
use super::host::{Host, error_at};

/// The folder that holds the journal. It exists only while something is installed.
pub(super) const FOLDER: &str = "/var/lib/odoh-client-service";

/// One step of an installation.
pub(super) enum Change {
    /// Writes a file, and keeps any original for the uninstall.
    Write { path: &'static str, text: String },
    /// Writes a new file for the user to edit. An uninstall removes it only if it is unedited.
    WriteEditable { path: &'static str, text: String },
    /// Copies the running program to `path`.
    CopyProgram { path: &'static str },
    /// Runs a command.
    Run(Vec<String>),
    /// Records a command for the uninstall to run.
    OnUndo {
        /// The setting that the command restores. Only the first command for a subject is kept, so
        /// that a second install does not mistake the first one's work for the original setting.
        subject: String,
        command: Vec<String>,
        /// A test command. If it succeeds, `command` must too. If it fails, `command` is skipped.
        needed_if: Option<Vec<String>>,
    },
}

impl Change {
    pub(super) fn run(command: &[&str]) -> Self {
        Self::Run(words(command))
    }

    /// Records an undo command whose failure is only a warning, as its service may be gone by then.
    pub(super) fn on_undo(subject: &str, command: &[&str]) -> Self {
        Self::OnUndo { subject: subject.into(), command: words(command), needed_if: None }
    }

    /// Records an undo command that points the system away from the client. If `needed_if` succeeds
    /// and the command fails, the uninstall stops.
    pub(super) fn required_on_undo(subject: &str, command: &[&str], needed_if: &[&str]) -> Self {
        Self::OnUndo {
            subject: subject.into(),
            command: words(command),
            needed_if: Some(words(needed_if)),
        }
    }
}

fn words(command: &[&str]) -> Vec<String> {
    command.iter().map(|word| word.to_string()).collect()
}

/// One step of an uninstall, as the journal stores it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "undo", rename_all = "snake_case")]
enum Undo {
    /// Puts back the original, which was kept beside `path` as a hard link. So a symbolic link
    /// stays one, and the owner and times are preserved.
    Restore {
        path: String,
    },
    Remove {
        path: String,
    },
    RemoveUnedited {
        path: String,
        text: String,
    },
    RemoveFolder {
        path: String,
    },
    Run {
        subject: String,
        command: Vec<String>,
        needed_if: Option<Vec<String>>,
    },
}

impl Undo {
    fn subject(&self) -> &str {
        match self {
            Self::Restore { path }
            | Self::Remove { path }
            | Self::RemoveFolder { path }
            | Self::RemoveUnedited { path, .. } => path,
            Self::Run { subject, .. } => subject,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    /// The undo steps, in the order in which the changes were made.
    steps: Vec<Undo>,
}

impl StateFile for Saved {
    const NAME: &str = "undo.json";
    const VERSION: u32 = 1;
}

/// Returns where the original of a replaced file is kept. No program reads a file with this
/// extension as configuration.
fn original_of(path: &Path) -> PathBuf {
    path.with_added_extension("before-odoh")
}

fn ignore_not_found(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// The record of what has been installed on a host.
pub(super) struct Journal<'a> {
    host: &'a Host,
    state: StateDir,
    saved: Saved,
    is_dry_run: bool,
}

impl<'a> Journal<'a> {
    pub(super) fn open(host: &'a Host, is_dry_run: bool) -> Result<Self, Error> {
        let state = StateDir::new(&ConfigFile::default(), Some(&host.path(FOLDER)), "");
        Ok(Self { host, saved: state.peek()?.unwrap_or_default(), state, is_dry_run })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.saved.steps.is_empty()
    }

    /// Prints a step, and returns whether to carry it out, which is false in a dry run.
    pub(super) fn announce(&self, step: &str) -> Result<bool, Error> {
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

    /// Saves an undo step, unless the journal already has one for the same subject.
    fn record(&mut self, undo: Undo) -> Result<(), Error> {
        if !self.is_dry_run && self.saved.steps.iter().all(|step| step.subject() != undo.subject())
        {
            self.saved.steps.push(undo);
            self.state.save(&self.saved).inspect_err(|_| drop(self.saved.steps.pop()))?;
        }
        Ok(())
    }

    pub(super) fn apply(&mut self, changes: Vec<Change>) -> Result<(), Error> {
        for change in changes {
            match change {
                Change::Write { path, text } if self.announce_text(path, &text)? => {
                    self.write(path, text.as_bytes(), Mode::Public)?;
                }
                Change::WriteEditable { path, text } if self.announce_text(path, &text)? => {
                    self.make_folders(path)?;
                    self.record(Undo::RemoveUnedited { path: path.into(), text: text.clone() })?;
                    self.write(path, text.as_bytes(), Mode::Public)?;
                }
                Change::CopyProgram { path }
                    if self.announce(&format!("copy this program to {path}"))? =>
                {
                    self.write(path, &fs::read(std::env::current_exe()?)?, Mode::Program)?;
                }
                Change::Run(command) if self.announce(&format!("run {}", command.join(" ")))? => {
                    self.host.run(&command)?;
                }
                Change::OnUndo { subject, command, needed_if } => {
                    self.record(Undo::Run { subject, command, needed_if })?;
                }
                // In a dry run, each step is only announced.
                _ => {}
            }
        }
        Ok(())
    }

    /// Creates the missing folders above the file `name`, and records each for removal.
    fn make_folders(&mut self, name: &str) -> Result<(), Error> {
        for (end, _) in name.match_indices('/').skip(1) {
            let path = name[..end].into();
            let folder = self.host.path(&name[..end]);
            if !folder.exists() {
                self.record(Undo::RemoveFolder { path })?;
                // Like a program, the folder must be open to all, whatever the umask.
                let open = std::os::unix::fs::PermissionsExt::from_mode(Mode::Program as u32);
                fs::create_dir(&folder)
                    .and_then(|()| fs::set_permissions(&folder, open))
                    .map_err(error_at(&folder))?;
            }
        }
        Ok(())
    }

    fn write(&mut self, name: &str, bytes: &[u8], mode: Mode) -> Result<(), Error> {
        self.make_folders(name)?;
        let path = self.host.path(name);
        let original = original_of(&path);
        let is_known = self.saved.steps.iter().any(|step| step.subject() == name);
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
        replace_file(&path, bytes, mode).map_err(error_at(&path))
    }

    /// Undoes the changes, last first. It stops at a setting that cannot be restored, so that the
    /// system is never left asking a service that is gone. The remaining steps stay recorded.
    pub(super) fn undo(&mut self) -> Result<(), Error> {
        while let Some(step) = self.saved.steps.last() {
            self.undo_step(step)?;
            self.saved.steps.pop();
            if !self.is_dry_run {
                self.state.save(&self.saved)?;
            }
        }
        if !self.is_dry_run && self.state.remove(Saved::NAME)? {
            let _ = fs::remove_dir(self.host.path(FOLDER));
        }
        Ok(())
    }

    /// Undoes one change, which may never have been made or may have been undone already.
    fn undo_step(&self, step: &Undo) -> Result<(), Error> {
        let path = self.host.path(step.subject());
        let done = match step {
            Undo::Restore { path: name } if self.announce(&format!("restore {name}"))? => {
                let original = original_of(&path);
                if original.symlink_metadata().is_err() && self.host.read(name).contains(MARKER) {
                    let problem = format!("it is gone. Write {name} anew, then uninstall again");
                    return Err(Error::File { path: original, problem });
                }
                // If both names are still links to one file, `rename` does nothing and leaves both.
                let renamed = ignore_not_found(fs::rename(&original, &path));
                renamed.and_then(|()| ignore_not_found(fs::remove_file(&original)))
            }
            Undo::RemoveUnedited { path: name, text }
                if self.host.has(name) && self.host.read(name) != *text =>
            {
                return self.announce(&format!("keep {name}, which has been edited")).map(drop);
            }
            Undo::Remove { path: name } | Undo::RemoveUnedited { path: name, .. }
                if self.announce(&format!("remove {name}"))? =>
            {
                ignore_not_found(fs::remove_file(&path))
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
            _ => Ok(()),
        };
        done.map_err(error_at(&path))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<super::Saved>(include_str!("../../tests/state-v1/undo.json"));
    }
}
