//! The steps from which an installation is planned.

/// One step of an installation. Paths are absolute, on the [`Host`](super::Host).
#[derive(Debug, PartialEq)]
pub enum Change {
    /// Writes a file, and keeps any original for the uninstall.
    Write {
        /// The file.
        path: String,
        /// The file's whole content.
        text: String,
    },
    /// Writes a new file for the user to edit. An uninstall removes it only if it is unedited.
    WriteEditable {
        /// The file.
        path: String,
        /// The file's whole content.
        text: String,
    },
    /// Adds text to the end of the user's file. An uninstall takes it out unless it has been
    /// edited.
    Append {
        /// The file.
        path: String,
        /// The text to add.
        text: String,
    },
    /// Copies the running program to a path.
    CopyProgram(String),
    /// Creates a folder for the service's state, which an uninstall keeps.
    MakeStateFolder(String),
    /// Runs a command.
    Run(Vec<String>),
    /// Runs a command whose failure is only a warning.
    TryToRun(Vec<String>),
    /// Changes a service or the registry. It fails on other systems than Windows.
    Windows(WindowsChange),
    /// Records a command for the uninstall to run.
    OnUndo {
        /// The setting that the command restores. Only the first command for a subject is kept, so
        /// that a second install does not mistake the first one's work for the original setting.
        subject: String,
        /// The program and its arguments.
        command: Vec<String>,
        /// A test command. If it succeeds, `command` must too. If it fails, `command` is skipped.
        needed_if: Option<Vec<String>>,
    },
}

/// A step that only Windows has.
#[derive(Debug, PartialEq)]
pub enum WindowsChange {
    /// Creates or updates a service, which an uninstall stops and removes.
    RegisterService(WindowsService),
    /// Starts the service of this name.
    StartService(String),
    /// Stops the service of this name, if an earlier install has registered it.
    StopService(String),
    /// Sets a text value in the registry. An uninstall restores its earlier text, or its absence.
    SetRegistry {
        /// An existing key under `HKEY_LOCAL_MACHINE`. The journal keeps one value for each key.
        key: String,
        /// The value's name.
        name: String,
        /// The value's new text.
        text: String,
        /// What the value means, for the user.
        setting: String,
    },
}

/// A Windows service that starts at boot, and again after each failure.
#[derive(Debug, PartialEq)]
pub struct WindowsService {
    /// The service's name.
    pub name: String,
    /// The text that Windows shows in its list of services.
    pub description: String,
    /// The program's path.
    pub program: String,
    /// The program's arguments.
    pub arguments: Vec<String>,
    /// The account that the service runs as, which must need no password.
    pub account: String,
}

impl Change {
    /// Runs a program with its arguments.
    pub fn run(command: &[&str]) -> Self {
        Self::Run(words(command))
    }

    /// Runs a program with its arguments, and only warns if that fails.
    pub fn try_to_run(command: &[&str]) -> Self {
        Self::TryToRun(words(command))
    }

    /// Records an undo command whose failure is only a warning, as its service may be gone by then.
    pub fn on_undo(subject: &str, command: &[&str]) -> Self {
        Self::OnUndo { subject: subject.into(), command: words(command), needed_if: None }
    }

    /// Records an undo command that points the system away from the client. If `needed_if` succeeds
    /// and the command fails, the uninstall stops.
    pub fn required_on_undo(subject: &str, command: &[&str], needed_if: &[&str]) -> Self {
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
