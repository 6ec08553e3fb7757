//! Host look-ups in a program that is statically linked against glibc.
//!
//! Such a program would still load the NSS modules that `nsswitch.conf` names. Those are built for
//! the system's glibc and crash with any other version, so only the two built-in modules are used.

#![expect(unsafe_code, reason = "only a C function can set this, and no crate wraps it")]

use std::ffi::{c_char, c_int};

unsafe extern "C" {
    fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
}

/// Limits host look-ups to `/etc/hosts` and DNS. Must be called before any thread is started.
pub(crate) fn use_only_built_in_nss_modules() {
    // SAFETY: the function takes two C strings, and both are static.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
}
