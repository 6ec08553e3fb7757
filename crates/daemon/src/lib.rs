//! Code that the ODoH client, relay and target daemons share: the command line, configuration
//! files, state files, logging, signals, the control socket, and the admin listener with its
//! dashboard. The [`web`] module adds HTTPS listeners, certificates and access control.
//!
//! This is a supporting crate. `odoh` and `odoh-client` are the crates meant for applications.

pub mod adapters;
mod admin;
mod cli;
mod commands;
mod config;
mod control;
mod deprecated;
mod error;
mod fs;
mod help;
pub mod install;
pub mod metrics;
mod process;
mod readiness;
mod reload;
mod running;
pub mod sections;
mod tokens;
pub mod web;

pub use admin::api::{ApiError, ApiRequest, Panels};
pub use admin::dashboard::{AdminSection, Dashboard};
pub use admin::totals::Totals;
pub use cli::{CommonArgs, ServeArgs, check, run};
pub use commands::{
    AppleProfile, CommonCommand, MobileConfig, Output, describe_negative_anchor, items_of, text_of,
};
pub use config::{ConfigError, ConfigFile};
pub use control::{Control, ControlError};
#[expect(deprecated, reason = "a released name")]
pub use deprecated::Call;
pub use error::Error;
pub use fs::atomic::{Mode, replace_file};
pub use fs::read::{read_bounded, read_small, read_small_text};
pub use fs::state::{StateDir, StateError, StateFile};
pub use fs::watch::FileWatch;
pub use help::{Usage, WithUsages};
pub use process::log::LogArgs;
pub use running::{Listeners, Running};
