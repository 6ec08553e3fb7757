//! What systemd hands to a daemon, and is told by it. Elsewhere, and without it, this does nothing.

#[derive(Clone, Copy)]
pub(crate) enum Stage {
    Ready,
    Reloading,
    Stopping,
}

#[cfg(target_os = "linux")]
pub(crate) fn notify(stage: Stage) {
    use sd_notify::NotifyState;

    let state = match stage {
        Stage::Ready => NotifyState::Ready,
        Stage::Reloading => NotifyState::Reloading,
        Stage::Stopping => NotifyState::Stopping,
    };
    let states: Vec<_> = [state].into_iter().chain(NotifyState::monotonic_usec_now()).collect();
    if let Err(error) = sd_notify::notify(&states) {
        tracing::warn!("cannot reach the service manager: {error}");
    }
}

/// Offers the sockets of socket activation to the listeners. It changes the environment, so it must
/// come before any other thread.
#[cfg(target_os = "linux")]
pub(crate) fn inherit_sockets() {
    let mut handed = listenfd::ListenFd::from_env();
    for index in 0..handed.len() {
        let stream = handed.take_tcp_listener(index).ok().flatten().map(Into::into);
        match stream.or_else(|| handed.take_udp_socket(index).ok().flatten().map(Into::into)) {
            Some(socket) => odoh_transport::listen::inherit(socket),
            None => tracing::warn!("a socket that was handed over is neither TCP nor UDP"),
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn notify(_: Stage) {}

#[cfg(not(target_os = "linux"))]
pub(crate) fn inherit_sockets() {}
