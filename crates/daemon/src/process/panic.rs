//! Logs panics without their messages.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::panic;

/// Replaces the default panic hook with one that logs only the place in the source code.
///
/// The default hook prints the panic's message. A message can quote the data at hand, such as a
/// query name or a client's address, and those must never reach the log.
pub(crate) fn install_hook() {
    panic::set_hook(Box::new(|info| {
        let place = info.location().map_or_else(|| "an unknown place".into(), ToString::to_string);
        tracing::error!("panicked at {place}. This is a bug: please report it");
        // A backtrace names only functions and files. `RUST_BACKTRACE=1` turns it on.
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            tracing::error!("backtrace:\n{backtrace}");
        }
    }));
}
