//! Runs a daemon under the service control manager of Windows.
//!
//! The daemon stays on the main thread. Another thread takes the manager's requests.

use std::io;
use std::path::Path;
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use tokio::sync::Notify;
use windows_service::service::{
    ServiceControl, ServiceControlAccept, ServiceExitCode, ServiceState, ServiceStatus, ServiceType,
};
use windows_service::service_control_handler::{
    self, ServiceControlHandlerResult, ServiceStatusHandle,
};
use windows_service::service_dispatcher;

use super::log_file;

/// How long the manager is told that a start or a stop may take. Loading large block lists takes
/// seconds, and requests in flight get 12 s to finish.
const WAIT_HINT: Duration = Duration::from_secs(30);
/// The manager ignores the name that a service gives if it has a process to itself.
const ANY_NAME: &str = "odoh";

/// The outcome of connecting to the manager. It is unset if this process is not a service.
static CONNECTION: OnceLock<io::Result<ServiceStatusHandle>> = OnceLock::new();
static STOP_REQUEST: Notify = Notify::const_new();

/// Connects to the manager, and sends the log to the file `log`, as a service has no console.
pub(crate) fn connect(log: &Path) -> io::Result<()> {
    thread::Builder::new().spawn(|| {
        if let Err(error) = service_dispatcher::start(ANY_NAME, register_handler) {
            let _ = CONNECTION.set(Err(io_error(error)));
        }
    })?;
    if let Err(error) = CONNECTION.wait() {
        return Err(io::Error::other(format!("this process is not a service: {error}")));
    }
    log_file::redirect_to(log);
    report(ServiceState::StartPending);
    Ok(())
}

/// The service's entry point. The service goes on running after this function has returned.
extern "system" fn register_handler(_argument_count: u32, _arguments: *mut *mut u16) {
    let handler = |request| match request {
        ServiceControl::Stop | ServiceControl::Shutdown => {
            STOP_REQUEST.notify_one();
            ServiceControlHandlerResult::NoError
        }
        ServiceControl::Interrogate => ServiceControlHandlerResult::NoError,
        _ => ServiceControlHandlerResult::NotImplemented,
    };
    let _ = CONNECTION.set(service_control_handler::register(ANY_NAME, handler).map_err(io_error));
}

/// Waits until the manager asks the service to stop. Outside a service, it never returns.
pub(crate) async fn stop_requested() {
    STOP_REQUEST.notified().await;
}

/// Tells the manager that the daemon has stopped on request. A failure is not reported, because
/// the manager restarts a service whose process ends without this report.
pub(crate) fn report_clean_stop() {
    report(ServiceState::Stopped);
}

/// Tells the manager the service's state. Outside a service, it does nothing.
pub(super) fn report(state: ServiceState) {
    let Some(Ok(manager)) = CONNECTION.get() else { return };
    let is_pending = matches!(state, ServiceState::StartPending | ServiceState::StopPending);
    let controls_accepted = match state {
        ServiceState::Running => ServiceControlAccept::STOP | ServiceControlAccept::SHUTDOWN,
        _ => ServiceControlAccept::empty(),
    };
    let status = ServiceStatus {
        service_type: ServiceType::OWN_PROCESS,
        current_state: state,
        controls_accepted,
        exit_code: ServiceExitCode::NO_ERROR,
        checkpoint: is_pending.into(),
        wait_hint: if is_pending { WAIT_HINT } else { Duration::ZERO },
        process_id: None,
    };
    if let Err(error) = manager.set_service_status(status) {
        tracing::warn!("cannot reach the service manager: {}", io_error(error));
    }
}

/// Returns the system's own error, whose code and text the wrapper hides.
pub(crate) fn io_error(error: windows_service::Error) -> io::Error {
    match error {
        windows_service::Error::Winapi(error) => error,
        other => io::Error::other(other),
    }
}
