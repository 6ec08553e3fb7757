//! Socket activation and state notifications for systemd. On Windows, the notifications go to
//! the service control manager. Without either, both do nothing.

#[derive(Clone, Copy)]
pub(crate) enum ServiceState {
    Ready,
    Reloading,
    Stopping,
}

#[cfg(target_os = "linux")]
pub(crate) fn notify(state: ServiceState) {
    use sd_notify::NotifyState;

    let state = match state {
        ServiceState::Ready => NotifyState::Ready,
        ServiceState::Reloading => NotifyState::Reloading,
        ServiceState::Stopping => NotifyState::Stopping,
    };
    let states: Vec<_> = [state].into_iter().chain(NotifyState::monotonic_usec_now()).collect();
    if let Err(error) = sd_notify::notify(&states) {
        tracing::warn!("cannot reach the service manager: {error}");
    }
}

/// Offers the sockets from socket activation to the listeners.
///
/// Must be called before any thread is started, because it removes environment variables.
#[cfg(target_os = "linux")]
pub(crate) fn inherit_sockets() {
    let mut inherited = listenfd::ListenFd::from_env();
    for index in 0..inherited.len() {
        let stream = inherited.take_tcp_listener(index).ok().flatten().map(Into::into);
        match stream.or_else(|| inherited.take_udp_socket(index).ok().flatten().map(Into::into)) {
            Some(socket) => odoh_transport::listen::inherit(socket),
            None => tracing::warn!("a socket that was handed over is neither TCP nor UDP"),
        }
    }
}

#[cfg(windows)]
pub(crate) fn notify(state: ServiceState) {
    use windows_service::service::ServiceState::{Running, StopPending};

    super::windows_service::report(match state {
        ServiceState::Ready | ServiceState::Reloading => Running,
        ServiceState::Stopping => StopPending,
    });
}

#[cfg(not(any(target_os = "linux", windows)))]
pub(crate) fn notify(_: ServiceState) {}

#[cfg(not(target_os = "linux"))]
pub(crate) fn inherit_sockets() {}
