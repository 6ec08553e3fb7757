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
use crate::lists::subscription::url_for_display;

/// The wait after a first failure: short, because the network may just be coming up.
const FIRST_RETRY: Duration = Duration::from_secs(5);
/// The wait doubles with each further failure up to this, which spares the list's host.
const LONGEST_RETRY: Duration = Duration::from_secs(3_600);
/// The least time between refreshes, so that a `refresh_every` of zero does not flood the host.
const MIN_REFRESH: Duration = Duration::from_secs(1);
/// The longest sleep before the clock is read again. Timers stand still while a laptop is
/// suspended.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// The download state of one URL.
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
    tracked: HashMap<Url, DownloadState>,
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

    /// Brings the set of tracked URLs in line with the current settings.
    fn follow_settings(&mut self) {
        let urls: Vec<_> =
            self.service.settings().subscriptions.iter().map(|wanted| wanted.url.clone()).collect();
        let held = self.service.snapshot();
        self.tracked.retain(|url, _| held.downloaded.contains_key(url));
        for url in urls {
            if !self.tracked.contains_key(&url) {
                let tracked = self.restore(&url);
                self.tracked.insert(url, tracked);
            }
        }
    }

    /// Applies the saved copy of `url`, if there is one, and schedules its next download.
    fn restore(&self, url: &Url) -> DownloadState {
        let mut tracked = DownloadState {
            validators: Validators::default(),
            next_download: None,
            retry: FIRST_RETRY,
            may_save: true,
        };
        match saved::load(&self.state, url) {
            Ok(Some(Saved { list, validators, checked })) => {
                let age = SystemTime::now().duration_since(checked).unwrap_or(Duration::MAX);
                tracked.validators = validators;
                tracked.next_download = Countdown::new(self.interval().saturating_sub(age));
                self.apply(url, list);
            }
            Ok(None) => {
                tracing::info!("{}: not in force until it is downloaded", url_for_display(url))
            }
            Err(error) => {
                tracing::warn!(
                    "{}: not in force until it is downloaded, as {error}",
                    url_for_display(url)
                );
                tracked.may_save = !matches!(error, StateError::TooNew { .. });
            }
        }
        tracked
    }

    fn apply(&self, url: &Url, list: List) {
        let origin = list.origin().to_owned();
        let report = list.report().clone();
        self.service.change(|snapshot| drop(snapshot.downloaded.insert(url.clone(), list.into())));
        list_file::log(&origin, &report);
    }

    async fn run(mut self) {
        loop {
            let next = self
                .tracked
                .iter()
                .map(|(url, tracked)| (tracked.due_in(), url))
                .min_by_key(|(wait, _)| *wait);
            let (wait, url) = next.map(|(wait, url)| (wait, url.clone())).unzip();
            let wait = wait.map_or(Duration::MAX, |wait| wait.min(LONGEST_SLEEP));
            let service = self.service.clone();
            let work = async {
                match url {
                    Some(url) if wait.is_zero() => self.refresh(url).await,
                    _ => sleep(wait).await,
                }
            };
            tokio::select! {
                () = work => continue,
                () = service.reloaded.notified() => {}
            }
            // A reload makes every list due, which is how an operator asks for fresh lists.
            self = run_blocking(|| {
                self.follow_settings();
                self.tracked.values_mut().for_each(|tracked| tracked.next_download = None);
                self
            })
            .await;
        }
    }

    async fn refresh(&mut self, url: Url) {
        let Some(mut tracked) = self.tracked.get(&url).cloned() else { return };
        let wait = match self.download(&url, &mut tracked).await {
            Ok(()) => {
                tracked.retry = FIRST_RETRY;
                self.interval()
            }
            Err(failure) => {
                let has_copy = self.service.snapshot().downloaded.contains_key(&url);
                let effect =
                    if has_copy { "the last good copy stays" } else { "it is not in force" };
                tracing::warn!("{}: not downloaded, so {effect}: {failure}", url_for_display(&url));
                let pause = tracked.retry.min(self.interval());
                tracked.retry = (2 * tracked.retry).min(LONGEST_RETRY);
                pause
            }
        };
        self.tracked.insert(url, DownloadState { next_download: Countdown::new(wait), ..tracked });
    }

    async fn download(&self, url: &Url, tracked: &mut DownloadState) -> Result<(), DownloadError> {
        let state = tracked.may_save.then(|| self.state.clone());
        let Some((body, validators)) =
            fetch::download(&self.client, url, &tracked.validators).await?
        else {
            state.inspect(|state| saved::note_confirmed(state, url));
            return Ok(());
        };
        let before = self.service.snapshot().downloaded.get(url).map(|list| list.report().entries);
        let source = url.clone();
        let kept = run_blocking(move || {
            let list = fetch::parse_response(&source, &body, before.unwrap_or(0))?;
            if let Some(state) = state
                && let Err(error) = saved::save(&state, &source, &validators, &body)
            {
                tracing::warn!("a list is in force, but will be missing after a restart: {error}");
            }
            Ok::<_, DownloadError>((list, validators))
        });
        let (list, validators) = kept.await?;
        tracked.validators = validators;
        self.apply(url, list);
        Ok(())
    }
}
