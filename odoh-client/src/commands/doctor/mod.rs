//! `odoh-client doctor`: tests this machine's set-up and every relay and target, and says what each
//! party can see.

mod finding;
mod machine;
mod resolvers;
mod verdict;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use odoh_daemon::{Control, Error};
use odoh_dns_service::{Lookup, Preview};
use odoh_transport::client::FetchError;
use odoh_wire::{Flags, Name, Question, Rtype};
use tokio::time::{sleep, timeout};

use crate::client::Client;
use crate::oblivious::driver::Driver;
use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::exchange;
use crate::oblivious::fixes::{Servers, explain_with_fix};
use crate::oblivious::keys::fetch::greet;
use crate::oblivious::machine::{Condition, KeySource, Placement, RelayId, TargetId};
use crate::oblivious::paths::{Hop, Path, PathTable};
use crate::oblivious::resolver::ObliviousResolver;
use crate::oblivious::trouble::Trouble;
use crate::servers::endpoint::{Position, Target};
use finding::{Finding, distinct_problems, millis, print_table};
use machine::{ClockOffset, Unapplied};
use verdict::Exposure;

/// The time allowed for testing a relay, and again for getting all the keys. On the slowest links
/// that takes seven round trips of 3 s.
const STEP_TIME: Duration = Duration::from_secs(24);
/// How often the keys' progress is looked at.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(crate) struct Doctor {
    /// A signed zone, whose SOA record shows whether a target validates
    #[arg(long, value_name = "ZONE", default_value = ".")]
    signed_zone: Name,
    /// Read the system's and Docker's settings from under this folder
    #[arg(long, value_name = "FOLDER", default_value = "/", hide = true)]
    root: std::path::PathBuf,
}

/// The row of a path or a relay, and whether its subject works.
struct Examined {
    finding: Finding,
    works: bool,
    /// For a relay that has told the time, how far this machine's clock is from it.
    clock_offset: Option<ClockOffset>,
}

impl Examined {
    fn new(finding: Finding, works: bool) -> Self {
        Self { finding, works, clock_offset: None }
    }
}

impl Doctor {
    pub(crate) async fn run(self, client: Client, daemon: &Control) -> Result<ExitCode, Error> {
        let preview = Preview::new(client.reloadable.service, &client.fixed.state);
        let privacy = client.fixed.oblivious.privacy.clone();
        let validates = client.fixed.oblivious.validates;
        let unused_proxy = client.fixed.oblivious.unused_proxy_variable();
        let resolver = ObliviousResolver::start(client.fixed.oblivious)?;
        resolver.maintenance().fetch_missing_lists().await;
        let driver = resolver.driver();
        let table = driver.table();
        confirm_keys(driver).await;

        let relays = join_all(table.hops.iter().map(|hop| examine_relay(driver, hop))).await;
        let failed = table.hops.iter().zip(&relays).filter(|(_, relay)| !relay.works);
        let failed_relays: Vec<_> = failed.map(|(hop, _)| hop.id).collect();
        let targets = table.targets.iter();
        let targets = targets
            .map(|(id, target)| self.examine_target(driver, &table, (*id, target), &failed_relays));
        let paths: Vec<_> = join_all(targets).await.into_iter().flatten().collect();
        let working = paths.iter().filter(|path| path.works).count();
        let validation_problem = match validates && working > 0 {
            true => self.examine_validation(&resolver).await,
            false => None,
        };
        let is_usable = working > 0 && validation_problem.is_none();

        let daemon_status = daemon.get("status", &[]);
        let unapplied = Unapplied::of(daemon);
        let mut machine = vec![machine::daemon(&daemon_status, &unapplied, working > 0)];
        if let Some(address) = client.fixed.listeners.for_system() {
            let host = odoh_daemon::install::Host { root: self.root.clone() };
            machine.extend(resolvers::examine(&host, address, |it| preview.settings().is_own(it)));
        }
        machine.extend(machine::lists(&daemon_status, &preview));
        let trouble = resolver.trouble();
        machine.push(match trouble {
            Some(Trouble::ClockBehind(_)) => Finding::new(&"clock", &["behind"], None),
            _ => machine::clock(relays.iter().filter_map(|relay| relay.clock_offset)),
        });

        let [relays, paths] =
            [relays, paths].map(|rows| rows.into_iter().map(|row| row.finding).collect::<Vec<_>>());
        let out = &mut io::stdout().lock();
        print_table(out, &["THIS MACHINE", "STATE"], &machine)?;
        print_table(out, &["RELAY", "REACHABLE", "CERTIFICATE", "KEY TUNNEL", "LATENCY"], &relays)?;
        let titles = ["PATH TO TARGET", "WORKS", "KEY FETCHED", "LATENCY", "VALIDATES DNSSEC"];
        print_table(out, &titles, &paths)?;
        let (status, _) = driver.status();
        let exposure = Exposure {
            privacy: &privacy,
            is_in_portal_mode: daemon_status
                .is_ok_and(|status| !status["portal_seconds"].is_null()),
            is_unapplied: unapplied.affects_privacy(),
            has_shown_address: status.has_shown_address,
            has_working_path: working > 0,
            proxy: driver.network.client.dialer().proxy(),
            validates,
            target_count: table.targets.len(),
            forwarding_rules: preview
                .settings()
                .forwarding_rules()
                .map(ToString::to_string)
                .collect(),
        };
        exposure.print(out)?;
        // A clock that is behind is the one cause of every failure of a relay or a path.
        let has_one_cause = matches!(trouble, Some(Trouble::ClockBehind(_)));
        let of_servers = relays.iter().chain(&paths).filter(|_| !has_one_cause);
        let trouble = trouble.map(|trouble| format!("{trouble}."));
        let mut problems = distinct_problems(machine.iter().chain(of_servers))
            .into_iter()
            .chain(resolver.maintenance().no_path())
            .chain(validation_problem)
            .chain(resolver.maintenance().skipped_entries())
            .chain(unused_proxy)
            .chain(trouble);
        problems.try_for_each(|problem| writeln!(out, "\n! {problem}"))?;
        writeln!(out, "\n{working} of {} paths work.", paths.len())?;
        Ok(if is_usable { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// Describes the problem, if the client's own validation rejects a target's answer.
    async fn examine_validation(&self, resolver: &ObliviousResolver) -> Option<String> {
        let question = Question::new(self.signed_zone.clone(), Rtype::SOA);
        let answer = resolver.look_up(question, false).await.ok()?.answer;
        // `examine_path` reports a target that cannot resolve the zone.
        let cause = answer.error.filter(|error| error.code.is_bogus())?;
        Some(format!(
            "{} SOA does not validate here: {cause}.\n    Fix: check this machine's clock and \
             [dnssec] trust_anchors, or choose a target that sends DNSSEC records.",
            self.signed_zone
        ))
    }

    /// Tests one path to a target from each first relay. With chains there are too many to test each.
    async fn examine_target(
        &self,
        driver: &Arc<Driver>,
        table: &PathTable,
        (id, target): (TargetId, &Target),
        failed_relays: &[RelayId],
    ) -> Vec<Examined> {
        let has_failed_relay =
            |path: &&Arc<Path>| path.hops().any(|hop| failed_relays.contains(&hop.id));
        let paths = table
            .hops
            .iter()
            .filter_map(|first| table.between(first.id, id).min_by_key(has_failed_relay));
        let examine = async |path: &Arc<Path>| {
            let mut row = self.examine_path(driver, path).await;
            // The relay's own row has that problem.
            if !row.works && has_failed_relay(&path) {
                row.finding.problem = None;
            }
            row
        };
        let mut rows = join_all(paths.map(examine)).await;
        if rows.is_empty() {
            let finding = Finding::new(&target.party, &["no path", "-", "-", "-"], None)
                .with_problem("no relay may lead to it", "add another operator's relay");
            rows.push(Examined::new(finding, false));
        }
        rows
    }

    async fn examine_path(&self, driver: &Arc<Driver>, path: &Path) -> Examined {
        let (key_source, latency) = match probe(driver, path).await {
            Ok(probed) => probed,
            Err(error) => {
                let key = if error == KeyError::Disputed.into() { "DISPUTED" } else { "-" };
                let problem = explain_with_fix(&error, path.into());
                let finding = Finding::new(path, &["no", key, "-", "-"], Some(problem));
                return Examined::new(finding, false);
            }
        };
        let question = Question::new(self.signed_zone.clone(), Rtype::SOA);
        let lookup = Lookup { question, dnssec_ok: false, checking_disabled: false };
        let reply = driver.ask(exchange::outgoing_query(&lookup), Placement::Only(path.id)).await;
        let (validates, problem) = match reply.map(|reply| reply.message) {
            Ok(reply) if reply.flags.has(Flags::AD) => ("yes", None),
            Ok(reply) if reply.rcode.is_answer() => (
                "no",
                Some("the target does not validate DNSSEC.\n    Fix: choose one that does.".into()),
            ),
            _ => {
                let problem = format!(
                    "the target could not resolve {} SOA.\n    Fix: name another zone with --signed-zone, or \
                     choose another target.",
                    self.signed_zone
                );
                ("unknown", Some(problem))
            }
        };
        let cells = ["yes", key_source.describe(), &millis(latency), validates];
        Examined::new(Finding::new(path, &cells, problem), true)
    }
}

/// Has the keys that came through relays confirmed anew, and waits until no fetch is in flight.
///
/// A saved key that was fetched directly is kept, so that `doctor` shows no target the address.
async fn confirm_keys(driver: &Arc<Driver>) {
    driver.reconfirm_keys();
    let is_fetching = || {
        let (status, _) = driver.status();
        status.is_fetching_keys
    };
    let all_fetched = async {
        while is_fetching() {
            sleep(POLL_INTERVAL).await;
        }
    };
    // A path that still lacks its key says so in its own row.
    let _ = timeout(STEP_TIME, all_fetched).await;
}

/// Returns how a working path's key was fetched, and the path's round trip.
async fn probe(driver: &Arc<Driver>, path: &Path) -> Result<(KeySource, Duration), AttemptError> {
    let (status, _) = driver.status();
    let known = status.paths.into_iter().find(|known| known.id == path.id);
    if let Some(Condition::Down(error)) = known.map(|known| known.condition) {
        return Err(error);
    }
    // Only the second probe is timed, as the first may have to connect.
    driver.ask(exchange::probe(), Placement::Only(path.id)).await?;
    let started = Instant::now();
    let reply = driver.ask(exchange::probe(), Placement::Only(path.id)).await?;
    Ok((reply.key_source, started.elapsed()))
}

/// Tests a relay as a first hop, with requests that name no target.
async fn examine_relay(driver: &Driver, Hop { id, relay, .. }: &Hop) -> Examined {
    let explain = |error: &_| explain_with_fix(error, Servers { relay: Some(relay), target: None });
    let row = |cells: [&str; 4], error: Option<AttemptError>| {
        Examined::new(
            Finding::new(&relay.party, &cells, error.as_ref().map(explain)),
            error.is_none(),
        )
    };
    if relay.position == Position::NeverFirst {
        return row(["not contacted: never first", "-", "-", "-"], None);
    }
    // Only the second request is timed, as the first has to connect.
    let twice = async {
        greet(relay, &driver.network.client).await?;
        let started = Instant::now();
        Ok((greet(relay, &driver.network.client).await?, started.elapsed()))
    };
    match timeout(STEP_TIME, twice).await.unwrap_or(Err(AttemptError::Silent)) {
        Ok((greeting, time)) => {
            let (status, _) = driver.status();
            let tunnel = match (status.has_tunnel.get(id), greeting.claims_tunnel) {
                (Some(true), _) => "yes",
                (Some(false), true) => "claimed, but does not open",
                (None, true) => "claimed",
                (_, false) => "no",
            };
            let clock_offset = greeting.date.map(ClockOffset::from_date);
            Examined { clock_offset, ..row(["yes", "valid", tunnel, &millis(time)], None) }
        }
        Err(
            error @ (AttemptError::Relay(FetchError::Certificate)
            | AttemptError::CertificateTime(_)),
        ) => row(["yes", "INVALID", "-", "-"], Some(error)),
        Err(error) => row(["no", "-", "-", "-"], Some(error)),
    }
}
