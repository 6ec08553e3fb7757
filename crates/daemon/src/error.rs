//! The error that ends a daemon or a command.

use odoh_transport::listen::BindError;

use crate::config::ConfigError;
use crate::control::ControlError;
use crate::fs::state::StateError;

/// The reason why a daemon cannot start, or a command has failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration is invalid.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A listening address cannot be bound.
    #[error(transparent)]
    Bind(#[from] BindError),
    /// A state file cannot be read or written.
    #[error(transparent)]
    State(#[from] StateError),
    /// A command to the running daemon failed.
    #[error(transparent)]
    Control(#[from] ControlError),
    /// A file that a command reads or writes is unusable.
    #[error("{}: {problem}", path.display())]
    File {
        /// The file or folder at fault.
        path: std::path::PathBuf,
        /// A description of the fault, for the user.
        problem: String,
    },
    /// A command could not do its job. The string is the whole message for the user.
    #[error("{0}")]
    Failed(String),
    /// A call to the operating system failed.
    #[error("the system refused: {0}")]
    System(#[from] std::io::Error),
}
