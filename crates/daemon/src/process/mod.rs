//! The daemon as an operating-system process: its log, its signals and its service manager.

pub(crate) mod log;
pub(crate) mod panic;
pub(crate) mod signals;
#[cfg(all(target_env = "gnu", target_os = "linux", target_feature = "crt-static"))]
pub(crate) mod static_glibc;
pub(crate) mod systemd;
