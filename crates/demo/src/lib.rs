//! A demonstration that runs the real client, relay and target on loopback, connected by TLS, and
//! shows what each one sees of a query.

mod daemons;
mod report;
mod tap;
mod zones;

use std::io::{Write, stdout};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::process::ExitCode;

use clap::Parser;
use odoh_daemon::{Error, Running};
use odoh_wire::Name;

use daemons::Daemons;

/// The names resolved by default: a signed, an unsigned, a badly signed and a blocked one.
const EXAMPLE_NAMES: [&str; 4] =
    ["www.secure.example", "www.plain.example", "www.bogus.example", "ads.plain.example"];
/// The client's DNS port. Unlike port 53, it needs no privileges.
const PORT: u16 = 5300;
/// The port of the client's dashboard, if it is free.
const DASHBOARD_PORT: u16 = 5380;

/// Runs odoh-client, odoh-relay and odoh-target on this machine, and shows what each one sees
///
/// Names under `example.` come from embedded name servers. Any other is resolved from the real
/// root, and until one is asked for, nothing leaves the machine.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// Resolve these and exit, instead of showing four examples and serving on 127.0.0.1:5300
    #[arg(value_name = "NAME")]
    names: Vec<Name>,
    /// Only serve the zones, on port 53 of this address, and write root.hints and root.ds here
    #[arg(long, value_name = "ADDRESS", conflicts_with = "names")]
    serve_zones: Option<IpAddr>,
}

/// Runs the demo with the arguments of this process.
pub fn main() -> ExitCode {
    let Cli { names, serve_zones } = Cli::parse();
    let log = &odoh_daemon::LogArgs::quiet();
    match serve_zones {
        Some(address) => odoh_daemon::run(log, zones::serve(address, ".".as_ref())),
        None => odoh_daemon::run(log, run(names)),
    }
}

/// Resolves `names` and exits. If there are none, resolves the examples and goes on serving.
async fn run(names: Vec<Name>) -> Result<ExitCode, Error> {
    let keeps_serving = names.is_empty();
    let names = if keeps_serving { EXAMPLE_NAMES.map(odoh_testnet::name).to_vec() } else { names };
    let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let dashboard = keeps_serving.then(|| {
        let is_free = TcpListener::bind(loopback(DASHBOARD_PORT)).is_ok();
        loopback(if is_free { DASHBOARD_PORT } else { 0 })
    });
    let mut daemons =
        Daemons::start(loopback(if keeps_serving { PORT } else { 0 }), dashboard.as_slice())?;
    writeln!(stdout(), "{daemons}")?;
    for name in names {
        writeln!(stdout(), "{}", report::resolve(name, &daemons).await?)?;
    }
    if !keeps_serving {
        return Ok(ExitCode::SUCCESS);
    }
    // Nothing reads the observations from here on, so they would only fill memory.
    daemons.taps.switch_off();
    Running::until_signal(&Default::default(), || {
        writeln!(
            stdout(),
            "Serving until Ctrl-C. Try:\n\n    dig @127.0.0.1 -p {PORT} {}\n",
            EXAMPLE_NAMES[0]
        )?;
        for address in &daemons.client.listeners.admin {
            writeln!(stdout(), "The client's dashboard is at http://{address}/. Ask it about tracker.plain.example.\n")?;
        }
        Ok(std::mem::take(&mut daemons.client))
    })
    .await
}
