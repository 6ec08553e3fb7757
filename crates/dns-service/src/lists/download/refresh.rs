//! Keeps the lists that come from URLs: `fetch` gets one, and `copy` holds it for the next start.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use odoh_daemon::{Running, StateDir, StateError};
use odoh_policy::List;
use odoh_transport::Url;
use odoh_transport::client::Client;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::fetch::{self, Failure};
use super::saved::{self as copy, Saved, Validators};
use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::cache::memory::Moment;
use crate::lists::file as list_file;
use crate::lists::subscription::origin_of;

/// The pause after a failure, which doubles from the first to the second.
const RETRY: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(3_600));
/// The least time between refreshes, whatever is configured.
const MIN_REFRESH: Duration = Duration::from_secs(1);
/// A timer stands still while a laptop sleeps, so the clock is looked at this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// What is known of one URL.
#[derive(Clone)]
struct Tracked {
    validators: Validators,
    /// From when, and for how long, it is left alone.
    rest: (Moment, Duration),
    retry: Duration,
    /// Not if the copy is a newer release's.
    may_save: bool,
}

impl Tracked {
    fn due_in(&self) -> Duration {
        self.rest.1.saturating_sub(Moment::now().since(self.rest.0))
    }
}

struct Keeper<U> {
    service: Arc<Service<U>>,
    client: Arc<Client>,
    state: StateDir,
    tracked: HashMap<Url, Tracked>,
}

impl<U: Upstream> Service<U> {
    /// Takes up the saved copies at once, so it comes before the listeners. From then on, it
    /// refreshes the lists in the background.
    pub fn keep_lists(self: &Arc<Self>, state: &StateDir, running: &Running) {
        let Some(client) = self.outreach.as_ref().map(|outreach| outreach.client.clone()) else {
            return;
        };
        let mut keeper =
            Keeper { service: self.clone(), client, state: state.clone(), tracked: HashMap::new() };
        self.list_copies.get_or_init(|| state.clone());
        keeper.follow_settings();
        running.tasks().spawn(keeper.run());
    }
}

impl<U: Upstream> Keeper<U> {
    fn interval(&self) -> Duration {
        self.service.settings().refresh_every.max(MIN_REFRESH).mul_f32(rand::random_range(1.0..1.1))
    }

    fn follow_settings(&mut self) {
        let urls: Vec<_> =
            self.service.settings().subscriptions.iter().map(|wanted| wanted.url.clone()).collect();
        let held = self.service.in_force();
        self.tracked.retain(|url, _| held.downloaded.contains_key(url));
        for url in urls {
            if !self.tracked.contains_key(&url) {
                let tracked = self.restore(&url);
                self.tracked.insert(url, tracked);
            }
        }
    }

    fn restore(&self, url: &Url) -> Tracked {
        let rest = (Moment::now(), Duration::ZERO);
        let mut tracked =
            Tracked { validators: Validators::default(), rest, retry: RETRY.0, may_save: true };
        match copy::load(&self.state, url) {
            Ok(Some(Saved { list, validators, checked })) => {
                let age = SystemTime::now().duration_since(checked).unwrap_or(Duration::MAX);
                (tracked.validators, tracked.rest.1) =
                    (validators, self.interval().saturating_sub(age));
                self.apply(url, list);
            }
            Ok(None) => tracing::info!("{}: not in force until it is downloaded", origin_of(url)),
            Err(error) => {
                tracing::warn!(
                    "{}: not in force until it is downloaded, as {error}",
                    origin_of(url)
                );
                tracked.may_save = !matches!(error, StateError::TooNew { .. });
            }
        }
        tracked
    }

    fn apply(&self, url: &Url, list: List) {
        let (origin, report) = (list.origin().to_owned(), list.report().clone());
        self.service.change(|in_force| drop(in_force.downloaded.insert(url.clone(), list.into())));
        list_file::log(&origin, &report);
    }

    async fn run(mut self) {
        loop {
            let next = self
                .tracked
                .iter()
                .map(|(url, tracked)| (tracked.due_in(), url))
                .min_by_key(|next| next.0);
            let (wait, url) = next.map(|(wait, url)| (wait, url.clone())).unzip();
            let wait = wait.map_or(Duration::MAX, |wait| wait.min(LONGEST_SLEEP));
            let service = self.service.clone();
            let work = async {
                match url.filter(|_| wait.is_zero()) {
                    Some(url) => self.refresh(url).await,
                    None => sleep(wait).await,
                }
            };
            tokio::select! {
                () = work => continue,
                () = service.reloaded.notified() => {}
            }
            // A reload is also the way to ask for fresh lists.
            let followed = spawn_blocking(|| {
                self.follow_settings();
                self.tracked.values_mut().for_each(|tracked| tracked.rest.1 = Duration::ZERO);
                self
            });
            let Ok(keeper) = followed.await else { return };
            self = keeper;
        }
    }

    async fn refresh(&mut self, url: Url) {
        let Some(mut tracked) = self.tracked.get(&url).cloned() else { return };
        let rest = match self.download(&url, &mut tracked).await {
            Ok(()) => {
                tracked.retry = RETRY.0;
                self.interval()
            }
            Err(failure) => {
                let has_copy = self.service.in_force().downloaded.contains_key(&url);
                let effect =
                    if has_copy { "the last good copy stays" } else { "it is not in force" };
                tracing::warn!("{}: not downloaded, so {effect}: {failure}", origin_of(&url));
                let pause = tracked.retry.min(self.interval());
                tracked.retry = (2 * tracked.retry).min(RETRY.1);
                pause
            }
        };
        self.tracked.insert(url, Tracked { rest: (Moment::now(), rest), ..tracked });
    }

    async fn download(&self, url: &Url, tracked: &mut Tracked) -> Result<(), Failure> {
        let (state, at) = (tracked.may_save.then(|| self.state.clone()), url.clone());
        let Some((body, validators)) =
            fetch::download(&self.client, url, &tracked.validators).await?
        else {
            state.inspect(|state| copy::note_confirmed(state, url));
            return Ok(());
        };
        let before = self.service.in_force().downloaded.get(url).map(|list| list.report().entries);
        let kept = spawn_blocking(move || {
            let list = fetch::examine(&at, &body, before.unwrap_or(0))?;
            if let Some(Err(error)) = state.map(|state| copy::save(&state, &at, &validators, &body))
            {
                tracing::warn!("a list is in force, but will be missing after a restart: {error}");
            }
            Ok((list, validators))
        });
        let (list, validators) = kept.await.unwrap_or(Err(Failure::NoList))?;
        tracked.validators = validators;
        self.apply(url, list);
        Ok(())
    }
}
