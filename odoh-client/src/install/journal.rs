//! Changes to the machine, and how to take each back. That is on disk before the change is made, so
//! an install that dies half-way can be undone too.

use std::fs;
use std::io::{self, ErrorKind, Write, stdout};
use std::path::{Path, PathBuf};

use odoh_daemon::{ConfigFile, Error, Mode, StateDir, StateFile, replace_file};
use serde::{Deserialize, Serialize};

use super::files::MARK;
use super::host::{Host, at};

pub(super) const FOLDER: &str = "/var/lib/odoh-client-service";

pub(super) enum Change {
    Write {
        path: &'static str,
        text: String,
    },
    /// A new file, which is the user's once it has been edited.
    Offer {
        path: &'static str,
        text: String,
    },
    /// Of this program.
    Copy {
        path: &'static str,
    },
    Run(Vec<String>),
    /// What to run on the way back. Of those with one subject, only the first is kept: a second
    /// install must not take the first one's work for the machine's own settings.
    OnUndo {
        subject: String,
        command: Vec<String>,
        needed_if: Option<Vec<String>>,
    },
}

impl Change {
    pub(super) fn run(command: &[&str]) -> Self {
        Self::Run(words(command))
    }

    /// Its service may be gone by then, so a failure is only reported.
    pub(super) fn on_undo(subject: &str, command: &[&str]) -> Self {
        Self::OnUndo { subject: subject.into(), command: words(command), needed_if: None }
    }

    /// What points the system away from the client again. It must work, if `needed_if` does.
    pub(super) fn way_back(subject: &str, command: &[&str], needed_if: &[&str]) -> Self {
        let (command, needed_if) = (words(command), Some(words(needed_if)));
        Self::OnUndo { subject: subject.into(), command, needed_if }
    }
}

fn words(command: &[&str]) -> Vec<String> {
    command.iter().map(|word| word.to_string()).collect()
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "undo", rename_all = "snake_case")]
enum Undo {
    /// The original lies beside it, as the same inode: a link stays a link, with its owner and times.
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
    /// In the order of the changes.
    steps: Vec<Undo>,
}

impl StateFile for Saved {
    const NAME: &str = "undo.json";
    const VERSION: u32 = 1;
}

/// No program takes a file of this name for configuration.
fn original_of(path: &Path) -> PathBuf {
    path.with_added_extension("before-odoh")
}

fn unless_gone(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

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

    /// Prints a step. Gives whether it is really to be taken.
    pub(super) fn announce(&self, step: &str) -> Result<bool, Error> {
        writeln!(stdout(), "{}{step}", if self.is_dry_run { "would " } else { "" })?;
        Ok(!self.is_dry_run)
    }

    fn announce_text(&self, path: &str, text: &str) -> Result<bool, Error> {
        let shown = text.lines().filter(|_| self.is_dry_run).map(|line| format!("\n    {line}"));
        self.announce(&format!("write {path}{}", shown.collect::<String>()))
    }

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
                Change::Offer { path, text } if self.announce_text(path, &text)? => {
                    self.make_folders(path)?;
                    self.record(Undo::RemoveUnedited { path: path.into(), text: text.clone() })?;
                    self.write(path, text.as_bytes(), Mode::Public)?;
                }
                Change::Copy { path }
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
                // A dry run.
                _ => {}
            }
        }
        Ok(())
    }

    fn make_folders(&mut self, name: &str) -> Result<(), Error> {
        for (end, _) in name.match_indices('/').skip(1) {
            let (path, folder) = (name[..end].into(), self.host.path(&name[..end]));
            if !folder.exists() {
                self.record(Undo::RemoveFolder { path })?;
                let open = std::os::unix::fs::PermissionsExt::from_mode(Mode::Program as u32);
                fs::create_dir(&folder)
                    .and_then(|()| fs::set_permissions(&folder, open))
                    .map_err(at(&folder))?;
            }
        }
        Ok(())
    }

    fn write(&mut self, name: &str, bytes: &[u8], mode: Mode) -> Result<(), Error> {
        self.make_folders(name)?;
        let (path, original) = (self.host.path(name), original_of(&self.host.path(name)));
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
        let is_kept = self
            .saved
            .steps
            .iter()
            .any(|step| matches!(step, Undo::Restore { path } if path == name));
        if is_kept && !has_original {
            fs::hard_link(&path, &original).map_err(at(&path))?;
        }
        replace_file(&path, bytes, mode).map_err(at(&path))
    }

    /// From the last change to the first. A setting that cannot be put back ends it, so that the system
    /// is never left asking a service that is gone. What is not done stays recorded.
    pub(super) fn undo(&mut self) -> Result<(), Error> {
        while let Some(step) = self.saved.steps.last() {
            self.take_back(step)?;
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

    /// The change may never have been made, or have been taken back already.
    fn take_back(&self, step: &Undo) -> Result<(), Error> {
        let path = self.host.path(step.subject());
        let done = match step {
            Undo::Restore { path: name } if self.announce(&format!("restore {name}"))? => {
                let original = original_of(&path);
                if original.symlink_metadata().is_err() && self.host.read(name).contains(MARK) {
                    let problem = format!("it is gone. Write {name} anew, then uninstall again");
                    return Err(Error::File { path: original, problem });
                }
                // If the two are still one file, renaming leaves both.
                let renamed = unless_gone(fs::rename(&original, &path));
                renamed.and_then(|()| unless_gone(fs::remove_file(&original)))
            }
            Undo::RemoveUnedited { path: name, text }
                if self.host.has(name) && self.host.read(name) != *text =>
            {
                return self.announce(&format!("keep {name}, which has been edited")).map(drop);
            }
            Undo::Remove { path: name } | Undo::RemoveUnedited { path: name, .. }
                if self.announce(&format!("remove {name}"))? =>
            {
                unless_gone(fs::remove_file(&path))
            }
            // It stays if someone has put a file of their own in it.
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
        done.map_err(at(&path))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<super::Saved>(include_str!("../../tests/state-v1/undo.json"));
    }
}
