//! Prints a host's addresses, looked up by Oblivious DoH.
//!
//! ```sh
//! cargo run -p odoh-client --example lookup -- www.example.org [RELAY_URL TARGET_URL]
//! ```
//!
//! Without URLs it uses the built-in public servers, whose keys it has to fetch directly.

use std::process::ExitCode;

use odoh_client::{Builder, ObliviousResolver};

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let builder = ObliviousResolver::builder();
    let outcome = match &arguments[..] {
        [name] => print_addresses(builder, name).await,
        [name, relay, target] => print_addresses(builder.relay(relay).target(target), name).await,
        _ => Err("usage: lookup NAME [RELAY_URL TARGET_URL]".into()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

async fn print_addresses(builder: Builder, name: &str) -> Result<(), Box<dyn std::error::Error>> {
    let resolver = builder.build()?;
    for address in resolver.lookup_ip(name).await? {
        println!("{address}");
    }
    Ok(())
}
