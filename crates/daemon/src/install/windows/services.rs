//! Registers, starts, stops and removes a service through the service control manager.

use std::io::{self, ErrorKind};
use std::thread::sleep;
use std::time::{Duration, Instant};

use windows_service::service::{
    Service, ServiceAccess, ServiceAction, ServiceActionType, ServiceErrorControl,
    ServiceFailureActions, ServiceFailureResetPeriod, ServiceInfo, ServiceStartType, ServiceState,
    ServiceType,
};
use windows_service::service_manager::{ServiceManager, ServiceManagerAccess};

use crate::error::Error;
use crate::install::change::WindowsService;
use crate::process::windows_service::io_error;

const ERROR_SERVICE_ALREADY_RUNNING: i32 = 1056;
const ERROR_SERVICE_DOES_NOT_EXIST: i32 = 1060;
const ERROR_SERVICE_MARKED_FOR_DELETE: i32 = 1072;

/// The pause before a failed service is started again. The systemd units have the same.
const RESTART_DELAY: Duration = Duration::from_secs(2);
/// How long a service may take to stop. A daemon gives requests in flight 12 s.
const STOP_TIME: Duration = Duration::from_secs(30);
/// How often a stopping service's state is read.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Fails unless this process may create services.
pub(crate) fn require_administrator() -> Result<(), Error> {
    match connect(ServiceManagerAccess::CREATE_SERVICE) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            Err(Error::Failed("run this in a terminal that was opened as administrator".into()))
        }
        outcome => Ok(outcome.map(drop)?),
    }
}

pub(crate) fn exists(name: &str) -> Result<bool, Error> {
    attempt("look up", name, || Ok(open(name, ServiceAccess::QUERY_STATUS)?.is_some()))
}

/// Returns whether the service is running. Any user may ask.
pub(crate) fn is_running(name: &str) -> bool {
    let Ok(Some(service)) = open(name, ServiceAccess::QUERY_STATUS) else { return false };
    service.query_status().is_ok_and(|status| status.current_state == ServiceState::Running)
}

/// Creates the service, or updates it. It starts at boot, and again after each failure.
pub(crate) fn register(service: &WindowsService) -> Result<(), Error> {
    let info = ServiceInfo {
        name: (&service.name).into(),
        display_name: (&service.name).into(),
        service_type: ServiceType::OWN_PROCESS,
        start_type: ServiceStartType::AutoStart,
        error_control: ServiceErrorControl::Normal,
        executable_path: (&service.program).into(),
        launch_arguments: service.arguments.iter().map(Into::into).collect(),
        dependencies: Vec::new(),
        account_name: Some((&service.account).into()),
        account_password: None,
    };
    // Windows repeats the last action for every further failure.
    let restart = ServiceAction { action_type: ServiceActionType::Restart, delay: RESTART_DELAY };
    let on_failure = ServiceFailureActions {
        reset_period: ServiceFailureResetPeriod::Never,
        reboot_msg: None,
        command: None,
        actions: Some(vec![restart]),
    };
    // Only a caller who may start the service can have it restarted.
    let access = ServiceAccess::CHANGE_CONFIG | ServiceAccess::START;
    attempt("register", &service.name, || {
        let registered = match open(&service.name, access)? {
            Some(existing) => existing.change_config(&info).map(|()| existing),
            None => connect(ServiceManagerAccess::CREATE_SERVICE)?.create_service(&info, access),
        };
        let registered = registered.map_err(io_error)?;
        registered.set_description(&service.description).map_err(io_error)?;
        registered.update_failure_actions(on_failure).map_err(io_error)
    })
}

pub(crate) fn start(name: &str) -> Result<(), Error> {
    attempt("start", name, || {
        let service = open(name, ServiceAccess::START)?.ok_or(ErrorKind::NotFound)?;
        ignoring(ERROR_SERVICE_ALREADY_RUNNING, service.start::<&str>(&[]))
    })
}

/// Stops the service if there is one, and waits until it has stopped.
pub(crate) fn stop(name: &str) -> Result<(), Error> {
    let access = ServiceAccess::STOP | ServiceAccess::QUERY_STATUS;
    attempt("stop", name, || open(name, access)?.as_ref().map_or(Ok(()), stop_and_wait))
}

/// Stops and deletes the service, if there is one.
pub(crate) fn remove(name: &str) -> Result<(), Error> {
    let access = ServiceAccess::DELETE | ServiceAccess::STOP | ServiceAccess::QUERY_STATUS;
    attempt("remove", name, || {
        let Some(service) = open(name, access)? else { return Ok(()) };
        // Deleting comes first, so that Windows cannot restart a failing service meanwhile.
        ignoring(ERROR_SERVICE_MARKED_FOR_DELETE, service.delete())?;
        stop_and_wait(&service)
    })
}

fn stop_and_wait(service: &Service) -> io::Result<()> {
    let started = Instant::now();
    let mut problem = ErrorKind::TimedOut.into();
    while started.elapsed() < STOP_TIME {
        match service.query_status().map_err(io_error)?.current_state {
            ServiceState::Stopped => return Ok(()),
            // A service takes no request while it is starting or stopping.
            ServiceState::StartPending | ServiceState::StopPending => {}
            _ => problem = service.stop().err().map_or(problem, io_error),
        }
        sleep(POLL_INTERVAL);
    }
    Err(problem)
}

fn connect(access: ServiceManagerAccess) -> io::Result<ServiceManager> {
    ServiceManager::local_computer(None::<&str>, access).map_err(io_error)
}

fn open(name: &str, access: ServiceAccess) -> io::Result<Option<Service>> {
    match connect(ServiceManagerAccess::CONNECT)?.open_service(name, access).map_err(io_error) {
        Err(error) if error.raw_os_error() == Some(ERROR_SERVICE_DOES_NOT_EXIST) => Ok(None),
        opened => opened.map(Some),
    }
}

fn ignoring(code: i32, outcome: windows_service::Result<()>) -> io::Result<()> {
    match outcome.map_err(io_error) {
        Err(error) if error.raw_os_error() == Some(code) => Ok(()),
        outcome => outcome,
    }
}

/// Runs `action`, and says in its error what was being done to which service.
fn attempt<T>(verb: &str, name: &str, action: impl FnOnce() -> io::Result<T>) -> Result<T, Error> {
    action().map_err(|error| Error::Failed(format!("cannot {verb} the service {name}: {error}")))
}
