//! What the three daemons have in common: the command line, configuration, state files, logs and
//! signals.

mod cli;
mod config;
mod error;
mod running;
pub mod sections;
mod signals;
mod state;

pub use cli::{CommonArgs, check, run};
pub use config::{ConfigError, ConfigFile};
pub use error::Error;
pub use running::{Listeners, Running};
pub use state::{StateDir, StateError, StateFile};
