//! The background task that keeps downloaded lists up to date.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use odoh_daemon::{Running, StateDir, StateError};
use odoh_policy::List;
use odoh_transport::Url;
use odoh_transport::client::Client;
use odoh_transport::run_blocking;
use tokio::time::sleep;

use super::fetch::{self, DownloadError};
use super::saved::{self, Saved, Validators};
use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::clock::Countdown;
use crate::lists::file as list_file;
use crate::lists::selection::RemoteList;

/// The wait after a first failure: short, because the network may just be coming up.
const FIRST_RETRY: Duration = Duration::from_secs(5);
/// The wait doubles with each further failure up to this, which spares the list's host.
const LONGEST_RETRY: Duration = Duration::from_secs(3_600);
/// The least time between refreshes, so that a `refresh_every` of zero does not flood the host.
const MIN_REFRESH: Duration = Duration::from_secs(1);
/// The longest sleep before the clock is read again. Timers stand still while a laptop is
/// suspended.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// The download state of one list.
#[derive(Clone)]
struct DownloadState {
    validators: Validators,
    /// The time until the next download. `None` if it is due now.
    next_download: Option<Countdown>,
    /// The wait after the next failure.
    retry: Duration,
    /// False if a newer release wrote the saved copy, which must not be overwritten.
    may_save: bool,
}

impl DownloadState {
    fn due_in(&self) -> Duration {
        self.next_download.and_then(Countdown::left).unwrap_or_default()
    }
}

/// Downloads each of a service's subscriptions when it is due.
struct Refresher<U> {
    service: Arc<Service<U>>,
    client: Arc<Client>,
    state: StateDir,
    tracked: HashMap<RemoteList, DownloadState>,
}

impl<U: Upstream> Service<U> {
    /// Loads the saved copies of downloaded lists from `state`, and starts a task that keeps them
    /// up to date. Call it before the listeners start, so that the first query is already filtered.
    /// Does nothing in a service without an [`Egress`](crate::Egress).
    pub fn start_list_downloads(self: &Arc<Self>, state: &StateDir, running: &Running) {
        let Some(client) = self.egress.as_ref().map(|egress| egress.client.clone()) else {
            return;
        };
        let mut refresher = Refresher {
            service: self.clone(),
            client,
            state: state.clone(),
            tracked: HashMap::new(),
        };
        self.saved_list_dir.get_or_init(|| state.clone());
        refresher.follow_settings();
        running.tasks().spawn(refresher.run());
    }
}

impl<U: Upstream> Refresher<U> {
    /// Returns `refresh_every` plus up to a tenth at random, so that downloads have no fixed
    /// rhythm.
    fn interval(&self) -> Duration {
        self.service.settings().refresh_every.max(MIN_REFRESH).mul_f32(rand::random_range(1.0..1.1))
    }

    /// Brings the set of tracked lists in line with the current settings.
    fn follow_settings(&mut self) {
        let held = self.service.snapshot();
        self.tracked.retain(|remote, _| held.downloaded.contains_key(remote));
        for remote in held.settings.remote_lists() {
            if !self.tracked.contains_key(remote) {
                let tracked = self.restore(remote);
                self.tracked.insert(remote.clone(), tracked);
            }
        }
        self.service.downloads.retain(|remote| self.tracked.contains_key(remote));
    }

    /// Applies the saved copy of a list, if there is one, and schedules its next download.
    fn restore(&self, remote: &RemoteList) -> DownloadState {
        let mut tracked = DownloadState {
            validators: Validators::default(),
            next_download: None,
            retry: FIRST_RETRY,
            may_save: true,
        };
        match saved::load(&self.state, remote) {
            Ok(Some(Saved { list, validators, checked })) => {
                let age = SystemTime::now().duration_since(checked).unwrap_or(Duration::MAX);
                tracked.validators = validators;
                tracked.next_download = Countdown::new(self.interval().saturating_sub(age));
                self.apply(remote, list);
            }
            Ok(None) => {
                tracing::info!("{remote}: not in force until it is downloaded")
            }
            Err(error) => {
                tracing::warn!("{remote}: not in force until it is downloaded, as {error}");
                tracked.may_save = !matches!(error, StateError::TooNew { .. });
            }
        }
        tracked
    }

    fn apply(&self, remote: &RemoteList, list: List) {
        let origin = list.origin().to_owned();
        let report = list.report().clone();
        self.service
            .change(|snapshot| drop(snapshot.downloaded.insert(remote.clone(), list.into())));
        list_file::log(&origin, &report);
    }

    async fn run(mut self) {
        loop {
            let next = self
                .tracked
                .iter()
                .map(|(remote, tracked)| (tracked.due_in(), remote))
                .min_by_key(|(wait, _)| *wait);
            let (wait, remote) = next.map(|(wait, remote)| (wait, remote.clone())).unzip();
            let wait = wait.map_or(Duration::MAX, |wait| wait.min(LONGEST_SLEEP));
            let service = self.service.clone();
            let work = async {
                match remote {
                    Some(remote) if wait.is_zero() => self.refresh(remote).await,
                    _ => sleep(wait).await,
                }
            };
            let requested = tokio::select! {
                () = work => continue,
                requested = service.downloads.next_request() => requested,
            };
            self = run_blocking(move || {
                self.follow_settings();
                for (remote, tracked) in &mut self.tracked {
                    if requested.contains(remote) {
                        tracked.next_download = None;
                    }
                }
                self
            })
            .await;
        }
    }

    async fn refresh(&mut self, remote: RemoteList) {
        let Some(mut tracked) = self.tracked.get(&remote).cloned() else { return };
        let outcome = self.download(&remote, &mut tracked).await;
        self.service.downloads.record(&remote, outcome.as_ref().err().map(ToString::to_string));
        let wait = match outcome {
            Ok(()) => {
                tracked.retry = FIRST_RETRY;
                self.interval()
            }
            Err(failure) => {
                let has_copy = self.service.snapshot().downloaded.contains_key(&remote);
                let effect =
                    if has_copy { "the last good copy stays" } else { "it is not in force" };
                tracing::warn!("{remote}: not downloaded, so {effect}: {failure}");
                let pause = tracked.retry.min(self.interval());
                tracked.retry = (2 * tracked.retry).min(LONGEST_RETRY);
                pause
            }
        };
        self.tracked
            .insert(remote, DownloadState { next_download: Countdown::new(wait), ..tracked });
    }

    /// Downloads a list from its own URL, or else from the first of its mirrors that works. The
    /// error is that of its own URL.
    async fn download(
        &self,
        remote: &RemoteList,
        tracked: &mut DownloadState,
    ) -> Result<(), DownloadError> {
        let Err(failure) = self.download_from(&remote.url, remote, tracked).await else {
            return Ok(());
        };
        for mirror in &remote.mirrors {
            if self.download_from(mirror, remote, tracked).await.is_ok() {
                tracing::info!("{remote}: downloaded from {}, as {failure}", mirror.authority);
                return Ok(());
            }
        }
        Err(failure)
    }

    async fn download_from(
        &self,
        url: &Url,
        remote: &RemoteList,
        tracked: &mut DownloadState,
    ) -> Result<(), DownloadError> {
        let state = tracked.may_save.then(|| self.state.clone());
        // One server's validators mean nothing to another, so a mirror's are neither sent nor kept.
        let unless_mirror =
            |validators| if *url == remote.url { validators } else { Validators::default() };
        let known = unless_mirror(tracked.validators.clone());
        let Some((body, validators)) = fetch::download(&self.client, url, &known).await? else {
            state.inspect(|state| saved::note_confirmed(state, url));
            return Ok(());
        };
        let validators = unless_mirror(validators);
        let before =
            self.service.snapshot().downloaded.get(remote).map(|list| list.report().entries);
        let source = remote.clone();
        let kept = run_blocking(move || {
            let list = fetch::parse_response(&source, &body, before.unwrap_or(0))?;
            if let Some(state) = state
                && let Err(error) = saved::save(&state, &source.url, &validators, &body)
            {
                tracing::warn!("a list is in force, but will be missing after a restart: {error}");
            }
            Ok::<_, DownloadError>((list, validators))
        });
        let (list, validators) = kept.await?;
        tracked.validators = validators;
        self.apply(remote, list);
        Ok(())
    }
}
