//! A static program would load the modules that `nsswitch.conf` names, which are built for the
//! system's glibc and crash in any other. So it keeps to the two that it has within it.

#![expect(unsafe_code, reason = "only a C function can set this, and no crate wraps it")]

use std::ffi::{c_char, c_int};

unsafe extern "C" {
    fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
}

/// To be called before any thread is started.
pub(crate) fn keep_to_built_in_lookups() {
    // SAFETY: it takes two C strings, and these live for ever.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
}
