//! Applies changes to the machine, and records how to undo each. The record is on disk before the
//! change is made, so an install that dies half-way can be undone too.

use std::fs;
use std::io::{self, ErrorKind, Write, stdout};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::change::Change;
use super::host::{Host, error_at};
use super::program::Program;
use crate::error::Error;
use crate::fs::atomic::{Mode, replace_file};
use crate::fs::state::{StateDir, StateFile};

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
    RemoveAppended {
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
            | Self::RemoveAppended { path, .. }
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

/// Rewrites a user's text file in place, which keeps its owner, its mode and any link to it.
fn edit(path: &Path, change: impl FnOnce(String) -> String) -> io::Result<()> {
    fs::write(path, change(fs::read_to_string(path)?))
}

/// The record of what has been installed on a host.
pub struct Journal<'a> {
    host: &'a Host,
    program: Program,
    state: StateDir,
    saved: Saved,
    is_dry_run: bool,
}

impl<'a> Journal<'a> {
    /// Reads the journal of `program`. In a dry run, changes are printed and not made.
    pub fn open(host: &'a Host, program: Program, is_dry_run: bool) -> Result<Self, Error> {
        let state = StateDir::at(host.path(&program.journal_folder()));
        Ok(Self { host, program, saved: state.peek()?.unwrap_or_default(), state, is_dry_run })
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

    /// Saves an undo step, unless the journal already has one for the same subject.
    fn record(&mut self, undo: Undo) -> Result<(), Error> {
        if !self.is_dry_run && self.saved.steps.iter().all(|step| step.subject() != undo.subject())
        {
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
                Change::CopyProgram(path)
                    if self.announce(&format!("copy this program to {path}"))? =>
                {
                    self.write(&path, &fs::read(std::env::current_exe()?)?, Mode::Program)?;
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
            Undo::Restore { path: name } if self.announce(&format!("restore {name}"))? => {
                let original = original_of(&path);
                let is_ours = self.host.read(name).contains(&self.program.marker());
                if original.symlink_metadata().is_err() && is_ours {
                    let problem = format!("it is gone. Write {name} anew, then uninstall again");
                    return Err(Error::File { path: original, problem });
                }
                // If both names are still links to one file, `rename` does nothing and leaves both.
                let renamed = ignore_not_found(fs::rename(&original, &path));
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
        let of_a_server = include_str!("../../tests/state-v1/undo-server.json");
        odoh_testnet::opens_whole::<super::Saved>(of_a_server);
    }
}
