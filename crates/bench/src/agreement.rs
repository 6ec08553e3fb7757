//! Prints the median time of one X25519 key agreement, in microseconds. Opening a query cannot cost
//! less than this, so it is the baseline for the target's benchmark.

use std::hint::black_box;
use std::time::Instant;

use aws_lc_rs::agreement::{PrivateKey, UnparsedPublicKey, X25519, agree};
use aws_lc_rs::error::Unspecified;

/// The number of timed batches. It is odd, so that one of them is the median.
const BATCHES: usize = 21;
/// The number of agreements in a batch, enough to make the cost of reading the clock negligible.
const BATCH_SIZE: u32 = 1_000;

fn main() -> Result<(), Unspecified> {
    let private = PrivateKey::generate(&X25519)?;
    let peer = PrivateKey::generate(&X25519)?.compute_public_key()?;
    let mut times = Vec::new();
    for _ in 0..BATCHES {
        let started = Instant::now();
        for _ in 0..BATCH_SIZE {
            let peer = UnparsedPublicKey::new(&X25519, &peer);
            agree(&private, peer, Unspecified, |secret| Ok(black_box(secret[0])))?;
        }
        times.push(started.elapsed() / BATCH_SIZE);
    }
    times.sort();
    println!("{:.1}", times[BATCHES / 2].as_secs_f64() * 1e6);
    Ok(())
}
