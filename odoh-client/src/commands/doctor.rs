//! `odoh-client doctor`: tests every relay and target, and says what each party can see.

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use http::StatusCode;
use odoh_daemon::Error;
use odoh_dns_service::Lookup;
use odoh_resolver::StubValidator;
use odoh_transport::client::{FetchError, TunnelError};
use odoh_wire::{Flags, Name, Question, Rtype};
use tokio::time::timeout;

use super::validation::{resolve_unvalidated, validate};
use crate::client::Client;
use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::exchange;
use crate::oblivious::key::Assurance;
use crate::oblivious::paths::{Destination, Hop, Path, Paths};
use crate::oblivious::{ObliviousResolver, ObliviousUpstream, PROBE_TIMEOUT};
use crate::servers::endpoint::Position;

#[derive(clap::Args)]
pub(crate) struct Doctor {
    /// A signed zone, whose SOA record shows whether a target validates
    #[arg(long, value_name = "ZONE", default_value = ".")]
    signed_zone: Name,
}

/// One row of a table, with the problems that were found with its subject.
struct Finding {
    cells: Vec<String>,
    problems: Vec<String>,
}

fn millis(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1000.0)
}

/// Makes the row of a relay or a path, and prefixes each problem with its name.
fn finding(subject: &dyn std::fmt::Display, cells: [&str; 4], problems: Vec<String>) -> Finding {
    let problems = problems.into_iter().map(|problem| format!("{subject}: {problem}")).collect();
    Finding {
        cells: [subject.to_string()].into_iter().chain(cells.map(String::from)).collect(),
        problems,
    }
}

impl Doctor {
    pub(crate) async fn run(self, client: Client) -> Result<ExitCode, Error> {
        let checker = client
            .fixed
            .oblivious
            .validates
            .then(|| client.fixed.oblivious.checker())
            .transpose()?;
        let maintenance = client.fixed.oblivious.connect()?;
        maintenance.fetch_missing_lists().await;
        let oblivious = &*maintenance.oblivious;
        let paths = oblivious.paths();
        let relays = join_all(paths.hops.iter().map(|hop| examine_relay(oblivious, hop))).await;
        let examine_target = async |target| {
            let mut findings = Vec::new();
            for path in paths.hops.iter().filter_map(|first| likeliest_path(&paths, first, target))
            {
                findings.push(self.examine_path(oblivious, path).await);
            }
            if findings.is_empty() {
                let problem = "no relay may lead to it.\n    Fix: add another operator's relay.";
                findings.push((
                    finding(&target.target.party, ["no path", "-", "-", "-"], vec![problem.into()]),
                    None,
                ));
            }
            findings
        };
        let examined = join_all(paths.destinations.iter().map(examine_target)).await;
        let (targets, keys): (Vec<_>, Vec<_>) = examined.into_iter().flatten().unzip();
        let working = keys.iter().flatten().count();
        let validation_problem = match checker {
            Some(checker) if working > 0 => {
                self.examine_validation(&checker, &maintenance.oblivious).await
            }
            _ => None,
        };
        let is_usable = working > 0 && validation_problem.is_none();

        let out = &mut io::stdout().lock();
        print_table(out, ["RELAY", "REACHABLE", "CERTIFICATE", "KEY TUNNEL", "LATENCY"], &relays)?;
        print_table(
            out,
            ["PATH TO TARGET", "WORKS", "KEY FETCHED", "LATENCY", "VALIDATES DNSSEC"],
            &targets,
        )?;
        print_exposure(out, oblivious)?;
        for rule in client.reloadable.service.forwarding_rules() {
            writeln!(
                out,
                "  NOT OBLIVIOUS, as the resolver sees the name and your address: {rule}"
            )?;
        }
        let problems = relays.iter().chain(&targets).flat_map(|finding| finding.problems.clone());
        let mut problems = problems.chain(maintenance.no_path()).chain(validation_problem);
        problems.try_for_each(|problem| writeln!(out, "\n! {problem}"))?;
        writeln!(out, "\n{working} of {} paths work.", keys.len())?;
        Ok(if is_usable { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// Describes the problem, if the client's own validation rejects a target's answer.
    async fn examine_validation(
        &self,
        checker: &StubValidator,
        oblivious: &Arc<ObliviousResolver>,
    ) -> Option<String> {
        let question = Question::new(self.signed_zone.clone(), Rtype::SOA);
        let answer =
            resolve_unvalidated(&ObliviousUpstream(oblivious.clone()), question.clone()).await;
        if !answer.rcode.is_answer() {
            // `examine_path` reports a target that cannot resolve the zone.
            return None;
        }
        let verdict = validate(checker, oblivious, &question, answer).await;
        if verdict.rcode.is_answer() {
            return None;
        }
        let cause = verdict.error?;
        Some(format!(
            "{} SOA does not validate here: {cause}.\n    Fix: check this machine's clock and \
             [dnssec] trust_anchors, or choose a target that sends DNSSEC records.",
            self.signed_zone
        ))
    }

    /// Tests one path. Returns its row and, if the path works, how its key was obtained.
    async fn examine_path(
        &self,
        oblivious: &ObliviousResolver,
        path: &Arc<Path>,
    ) -> (Finding, Option<Assurance>) {
        let probe = exchange::probe();
        let probed = async {
            match oblivious.renew_key(path).await {
                // Another relay may have brought the key. If not, the probe says so.
                Ok(()) | Err(AttemptError::Key(KeyError::NoTunnel)) => {}
                Err(error) => return Err(error),
            }
            // Only the second probe is timed, as the first may have to connect.
            oblivious.ask_on_path(path, &probe).await?;
            let started = Instant::now();
            Ok::<_, AttemptError>((
                oblivious.ask_on_path(path, &probe).await?.key,
                started.elapsed(),
            ))
        };
        let (key, latency) = match probed.await {
            Ok(probed) => probed,
            Err(error) => {
                return (
                    finding(path, ["no", "-", "-", "-"], vec![explain_with_fix(&error)]),
                    None,
                );
            }
        };
        let assurance = if path.is_disputed() { Assurance::Disputed } else { key.assurance };
        let mut problems = match assurance {
            Assurance::Confirmed => vec![],
            Assurance::Disputed => vec![explain_with_fix(&KeyError::Disputed.into())],
            Assurance::Direct => vec![
                "the key is fetched directly, so the target sees this machine's address.\n    \
                 Fix: add a relay with the key tunnel, such as odoh-relay, and do not set key_fetch = \"direct\"."
                    .into(),
            ],
        };
        let question = Question::new(self.signed_zone.clone(), Rtype::SOA);
        let signed = exchange::outgoing_query(&Lookup {
            question,
            dnssec_ok: false,
            checking_disabled: false,
        });
        let validates = match oblivious
            .ask_on_path(path, &signed)
            .await
            .map(|replied| replied.reply)
        {
            Ok(reply) if reply.flags.has(Flags::AD) => "yes",
            Ok(reply) if reply.rcode.is_answer() => {
                problems.push(
                    "the target does not validate DNSSEC.\n    Fix: choose one that does.".into(),
                );
                "no"
            }
            _ => {
                problems.push(format!(
                    "the target could not resolve {} SOA.\n    Fix: name another zone with --signed-zone, or \
                     choose another target.",
                    self.signed_zone
                ));
                "unknown"
            }
        };
        (
            finding(path, ["yes", assurance.describe(), &millis(latency), validates], problems),
            Some(assurance),
        )
    }
}

/// Returns the path from `first` to `to` that is likeliest to work. With chains of relays there are
/// too many to test each.
fn likeliest_path<'a>(
    paths: &'a Paths,
    first: &Arc<Hop>,
    to: &Arc<Destination>,
) -> Option<&'a Arc<Path>> {
    let between = paths
        .all
        .iter()
        .filter(|path| Arc::ptr_eq(&path.first, first) && Arc::ptr_eq(&path.destination, to));
    between.min_by_key(|path| path.hops().map(|hop| hop.health.availability()).max())
}

/// Tests a relay as a first hop, with requests that name no target.
async fn examine_relay(oblivious: &ObliviousResolver, Hop { relay, health }: &Hop) -> Finding {
    if relay.position == Position::NeverFirst {
        return finding(&relay.party, ["not contacted: never first", "-", "-", "-"], vec![]);
    }
    // Only the second request is timed, as the first has to connect.
    let twice = async {
        oblivious.keys.offers_tunnel(relay).await?;
        let started = Instant::now();
        Ok((oblivious.keys.offers_tunnel(relay).await?, started.elapsed()))
    };
    let outcome = timeout(2 * PROBE_TIMEOUT, twice).await.unwrap_or(Err(AttemptError::Silent));
    if outcome.is_err() {
        // This steers `likeliest_path` away from chains that include the relay.
        health.note_failure();
    }
    match outcome {
        Ok((tunnel, time)) => finding(
            &relay.party,
            ["yes", "valid", if tunnel { "yes" } else { "no" }, &millis(time)],
            vec![],
        ),
        Err(error @ AttemptError::Relay(FetchError::Certificate)) => {
            finding(&relay.party, ["yes", "INVALID", "-", "-"], vec![explain_with_fix(&error)])
        }
        Err(error) => finding(&relay.party, ["no", "-", "-", "-"], vec![explain_with_fix(&error)]),
    }
}

/// Describes an error, followed by its likeliest fix.
fn explain_with_fix(error: &AttemptError) -> String {
    use FetchError::{Certificate, Lookup, LookupTimeout};
    let fix = match error {
        AttemptError::Relay(Lookup | LookupTimeout)
        | AttemptError::Key(KeyError::Direct(Lookup | LookupTimeout)) => {
            "check the name, pin its address under [outbound] hosts, or set [outbound] bootstrap"
        }
        AttemptError::Relay(Certificate)
        | AttemptError::Key(
            KeyError::Direct(Certificate) | KeyError::Tunnel(TunnelError::Inside(Certificate)),
        ) => "check this machine's clock. For a private CA, add it to [outbound] ca_files",
        AttemptError::Relay(_) => "check the URL and this machine's network, or use another relay",
        AttemptError::Token(_) | AttemptError::Unauthorized => {
            "check the relay's token_file or token_api"
        }
        AttemptError::Status { status: StatusCode::FORBIDDEN, .. } => {
            "the relay's [targets] ports, allow or private_networks must admit this target"
        }
        AttemptError::Status { status: StatusCode::NOT_FOUND, .. } => {
            "check the paths of the relay and the target"
        }
        AttemptError::SameAddress => "use another operator's relay, or set allow_same_operator",
        AttemptError::Key(KeyError::NoTunnel) => {
            "use a relay with the key tunnel, or accept key_fetch = \"direct\""
        }
        AttemptError::Key(KeyError::Disputed) => {
            "use another relay. If that one disputes the key too, drop the target"
        }
        AttemptError::Key(KeyError::NoSuchSuite) => "set `suite` to one that the target has",
        _ => "check the URLs of the relay and the target, or use others",
    };
    format!("{error}.\n    Fix: {fix}.")
}

fn print_table(out: &mut impl Write, titles: [&str; 5], findings: &[Finding]) -> io::Result<()> {
    let titles = titles.map(String::from).to_vec();
    let rows: Vec<_> =
        [&titles].into_iter().chain(findings.iter().map(|finding| &finding.cells)).collect();
    for row in &rows {
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let cells: Vec<_> = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:0$}", width(column)))
            .collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    writeln!(out)
}

/// Prints what the network, the first relay and the target can each see.
fn print_exposure(out: &mut impl Write, oblivious: &ObliviousResolver) -> io::Result<()> {
    let target = match oblivious.keys.has_gone_direct() {
        true => {
            "each name, and your address when its key is fetched. It could link the two by giving you a key of your own"
        }
        false => "each name, and the relay's address. Not yours",
    };
    writeln!(out, "Who sees what")?;
    writeln!(
        out,
        "  your network  that you talk to a relay, and look up its and the target's host names"
    )?;
    writeln!(
        out,
        "  first relay   your address, the target, and the time and padded size of each message. No name"
    )?;
    writeln!(out, "  target        {target}")?;
    if oblivious.privacy.allow_same_operator {
        writeln!(
            out,
            "  allow_same_operator is set: whoever runs both a relay and its target sees everything"
        )?;
    }
    Ok(())
}
