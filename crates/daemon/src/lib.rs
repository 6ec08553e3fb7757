//! What the three daemons have in common: the command line, configuration, state files, logs,
//! signals, and the admin listener with its dashboard. `web` is their HTTPS side.

mod admin;
mod cli;
mod commands;
mod config;
mod error;
mod fs;
pub mod metrics;
mod process;
mod running;
pub mod sections;
mod tokens;
pub mod web;

pub use admin::{AdminSection, ApiError, Call, Dashboard, Panels};
pub use cli::{CommonArgs, ServeArgs, check, run};
pub use commands::{CommonCommand, MobileConfig};
pub use config::{ConfigError, ConfigFile};
pub use error::Error;
pub use fs::atomic::{Mode, replace_file};
pub use fs::read::{read_bounded, read_small, read_small_text};
pub use fs::state::{StateDir, StateError, StateFile};
pub use process::log::LogArgs;
pub use running::{Listeners, Running};
