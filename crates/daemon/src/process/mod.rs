//! The daemon as an operating-system process: its log, its signals and its service manager.

pub(crate) mod log;
#[cfg(any(windows, test))]
mod log_file;
pub(crate) mod panic;
pub(crate) mod signals;
#[cfg(all(target_env = "gnu", target_os = "linux", target_feature = "crt-static"))]
pub(crate) mod static_glibc;
pub(crate) mod systemd;
#[cfg(windows)]
pub(crate) mod windows_service;
