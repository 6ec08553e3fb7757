//! Runs the state machine: hands it events with the time, and starts a task for each action.
//!
//! No decision is made here.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use odoh_daemon::StateError;
use odoh_resolver::{Clock, SystemClock};
use odoh_transport::Tasks;
use odoh_wire::Message;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout_at;

use super::error::AttemptError;
use super::keys::store;
use super::machine::{
    Action, ExchangeId, Machine, Placement, QueryId, Reply, SavedKeys, Status, TargetId,
};
use super::network::Network;
use super::notices;
use super::paths::PathTable;
use crate::config::Privacy;
use crate::servers::endpoint::Directory;
use crate::storage::Storage;

/// The least lead of the wall clock over the monotonic one that counts as a sleep. Less may be a
/// correction by NTP, and makes no difference to a key's life.
const MIN_SLEEP: Duration = Duration::from_secs(5);

pub(crate) struct Driver {
    state: Mutex<State>,
    pub(crate) network: Network,
    /// Where keys are saved, if anywhere. The lock keeps an older save from ending after a newer one.
    store: Mutex<Storage>,
    /// Wakes the timer's task when the next deadline has moved closer.
    timer: Notify,
    /// Signals that some request has failed, or that a path works again.
    pub(super) health_changed: Notify,
    tasks: Tasks,
}

struct State {
    machine: Machine,
    table: Arc<PathTable>,
    /// The callers that wait for their queries' outcomes.
    waiters: BTreeMap<QueryId, oneshot::Sender<Result<Reply, AttemptError>>>,
    /// The exchanges in flight. Dropping a sender ends its exchange.
    exchanges: BTreeMap<ExchangeId, oneshot::Sender<()>>,
    /// When the timer's task will wake.
    timer_at: Option<Instant>,
    /// Both clocks at the last event.
    last_event: (Instant, SystemTime),
}

/// Returns tokio's time, which tests can pause.
fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

impl Driver {
    /// Starts a driver without paths. It runs until `tasks` stop.
    pub(crate) fn start(
        machine: Machine,
        network: Network,
        store: Storage,
        tasks: &Tasks,
    ) -> Arc<Self> {
        let state = State {
            machine,
            table: Arc::default(),
            waiters: BTreeMap::new(),
            exchanges: BTreeMap::new(),
            timer_at: None,
            last_event: (now(), SystemTime::now()),
        };
        let driver = Arc::new(Self {
            state: state.into(),
            network,
            store: store.into(),
            timer: Notify::new(),
            health_changed: Notify::new(),
            tasks: tasks.clone(),
        });
        tasks.spawn(driver.clone().run_timer());
        driver
    }

    /// Makes the paths match `directory`. New relays and targets get their saved keys.
    pub(crate) fn set_directory(
        self: &Arc<Self>,
        directory: Directory,
        privacy: &Privacy,
    ) -> Result<(), StateError> {
        // The lock also keeps two server lists from rebuilding the table at once.
        let store = self.store.lock();
        let table = Arc::new(self.table().rebuilt(directory, privacy));
        let saved = match store.readable() {
            Some(state) => store::load(state, &table, SystemClock.unix_time())?,
            None => SavedKeys::default(),
        };
        let wants_save = self.step(|state, now| {
            state.machine.set_paths(table.order.clone(), saved, now);
            state.table = table;
        });
        drop(store);
        if wants_save {
            self.save();
        }
        Ok(())
    }

    pub(crate) fn table(&self) -> Arc<PathTable> {
        self.state.lock().table.clone()
    }

    /// Returns the condition of each path, with the table that explains the IDs.
    pub(crate) fn status(&self) -> (Status, Arc<PathTable>) {
        let state = self.state.lock();
        (state.machine.status(now()), state.table.clone())
    }

    /// Returns how long an app should wait for an answer, or `None` if no path has been measured.
    pub(super) fn time_limit(&self) -> Option<Duration> {
        self.state.lock().machine.time_limit()
    }

    /// Returns the likeliest reason why a query has not been answered yet.
    pub(super) fn reason_for_delay(&self) -> AttemptError {
        self.state.lock().machine.reason_for_delay(now())
    }

    /// Has every key that came through a relay confirmed again.
    pub(crate) fn reconfirm_keys(self: &Arc<Self>) {
        self.handle(|state, now| state.machine.reconfirm_keys(now));
    }

    /// Sends a query over as many paths as the state machine allows.
    pub(crate) async fn ask(
        self: &Arc<Self>,
        query: Message,
        placement: Placement,
    ) -> Result<Reply, AttemptError> {
        let (sender, receiver) = oneshot::channel();
        self.handle(|state, now| {
            let id = state.machine.on_query(query, placement, now);
            state.waiters.insert(id, sender);
        });
        tokio::select! {
            biased;
            outcome = receiver => outcome.unwrap_or(Err(AttemptError::Silent)),
            () = self.tasks.stopping() => Err(AttemptError::Silent),
        }
    }

    /// Tells the state machine whether an answer of `target` has passed validation.
    pub(super) fn report_verdict(self: &Arc<Self>, target: TargetId, is_valid: bool) {
        self.handle(|state, now| state.machine.on_verdict(target, is_valid, now));
    }

    async fn run_timer(self: Arc<Self>) {
        loop {
            let timer_at = self.state.lock().timer_at;
            let moved = self.timer.notified();
            match timer_at {
                None => moved.await,
                Some(at) if timeout_at(at.into(), moved).await.is_ok() => {}
                Some(_) => self.handle(|state, now| {
                    state.timer_at = None;
                    state.machine.on_timer(now);
                }),
            }
        }
    }

    /// Reports an event to the machine, and carries out all that follows from it.
    fn handle(self: &Arc<Self>, event: impl FnOnce(&mut State, Instant)) {
        if self.step(event) {
            self.save();
        }
    }

    /// Does the part of [`handle`](Self::handle) that needs the lock. Returns whether to save.
    fn step(self: &Arc<Self>, event: impl FnOnce(&mut State, Instant)) -> bool {
        let state = &mut *self.state.lock();
        // The clock is read under the lock, so that the machine never sees time run backwards.
        let now = now();
        if let Some(slept) = state.time_asleep(now) {
            state.machine.on_sleep(slept, now);
        }
        event(state, now);
        let mut wants_save = false;
        for action in state.machine.take_actions() {
            wants_save |= matches!(action, Action::Save);
            self.perform(action, state);
        }
        if let Some(next) = state.machine.next_timer()
            && state.timer_at.is_none_or(|planned| next < planned)
        {
            state.timer_at = Some(next);
            self.timer.notify_one();
        }
        wants_save
    }

    fn perform(self: &Arc<Self>, action: Action, state: &mut State) {
        match action {
            Action::Send(request) => {
                let (keep_going, cancelled) = oneshot::channel();
                state.exchanges.insert(request.exchange, keep_going);
                self.spawn(state, |driver, table| async move {
                    let outcome = tokio::select! {
                        biased;
                        _ = cancelled => return,
                        outcome = driver.network.send(&request, &table) => outcome,
                    };
                    if outcome.reply.is_err() {
                        driver.health_changed.notify_one();
                    }
                    driver.handle(|state, now| {
                        state.exchanges.remove(&request.exchange);
                        state.machine.on_outcome(request.exchange, outcome, now);
                    });
                });
            }
            Action::Cancel(exchange) => drop(state.exchanges.remove(&exchange)),
            Action::Fetch(request) => self.spawn(state, |driver, table| async move {
                let list = driver.network.key_list(&request, &table).await;
                driver.handle(|state, now| state.machine.on_key_list(request, list, now));
                driver.health_changed.notify_one();
            }),
            Action::Survey(relay) => self.spawn(state, |driver, table| async move {
                let claims_tunnel = driver.network.claims_tunnel(relay, &table).await;
                driver.handle(|state, now| state.machine.on_survey(relay, claims_tunnel, now));
            }),
            Action::Finish(query, outcome) => {
                if let Some(waiter) = state.waiters.remove(&query) {
                    // The caller may have given up.
                    let _ = waiter.send(outcome);
                }
            }
            Action::Log(notice) => {
                notices::log(&notice, &state.table);
                self.health_changed.notify_one();
            }
            Action::Save => {}
        }
    }

    /// Starts a task whose outcome the machine waits for. A panic in it would leave the machine
    /// waiting for good, so it counts as a failure of the whole resolver.
    fn spawn<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        state: &State,
        task: impl FnOnce(Arc<Self>, Arc<PathTable>) -> F,
    ) {
        self.tasks.spawn(task(self.clone(), state.table.clone()));
    }

    /// Writes the keys now rather than in the background, so that a command that is about to exit
    /// does not lose them. It happens about once for each key.
    fn save(&self) {
        let store = self.store.lock();
        let Some(folder) = store.writable() else { return };
        let state = self.state.lock();
        let saved = state.machine.saved_keys(now());
        let table = state.table.clone();
        drop(state);
        store::save(folder, &saved, &table, SystemClock.unix_time());
    }
}

impl State {
    /// Returns the time since the last event that the monotonic clock has missed, if there is any.
    fn time_asleep(&mut self, now: Instant) -> Option<Duration> {
        let wall = SystemTime::now();
        let (last, last_wall) = std::mem::replace(&mut self.last_event, (now, wall));
        let missed = wall.duration_since(last_wall).ok()?.checked_sub(now - last)?;
        (missed >= MIN_SLEEP).then_some(missed)
    }
}
