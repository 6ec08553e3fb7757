//! The installer's access to Windows: the service control manager and the registry.

pub(super) mod registry;
pub(super) mod services;
