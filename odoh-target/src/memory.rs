//! Returns freed memory to the system.
//!
//! mimalloc does so only in the course of later allocations. A quiet target would keep the text of
//! each block list that it has parsed, which is larger than the list itself.

use std::time::Duration;

/// How often memory is returned. A call that finds nothing to return takes microseconds.
const INTERVAL: Duration = Duration::from_secs(2);

/// Runs for ever.
#[expect(unsafe_code, reason = "mimalloc's crate has no safe wrapper for this call")]
pub(crate) async fn return_freed_memory() {
    loop {
        // SAFETY: The function takes no pointer, and any thread may call it at any time.
        unsafe { libmimalloc_sys::mi_collect(true) };
        tokio::time::sleep(INTERVAL).await;
    }
}
