//! An upstream that answers after the application's patience has run out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use odoh_dns_service::{Lookup, Service, Upstream};
use odoh_testnet::{Site, records};
use odoh_wire::{Answer, ErrorCode, MAX_MESSAGE_SIZE, Message, Rcode};
use tokio::time::sleep;

use crate::{query, settings, summary};

/// Takes 12 s for an answer, and calls a query overdue after 5 s. It counts its look-ups.
struct Slow(Arc<AtomicU32>);

impl Upstream for Slow {
    async fn resolve(&self, _: &Lookup, _: u32) -> Answer {
        self.0.fetch_add(1, Relaxed);
        sleep(Duration::from_secs(12)).await;
        Answer { records: records("www.example. 60 A 198.41.0.1"), ..Answer::default() }
    }

    async fn overdue(&self) -> Answer {
        sleep(Duration::from_secs(5)).await;
        Answer::error(Rcode::SERVFAIL, ErrorCode::NETWORK_ERROR.because("late"))
    }
}

#[tokio::test(start_paused = true)]
async fn retries_join_the_first_look_up_and_its_late_answer_is_cached() {
    let lookups = Arc::<AtomicU32>::default();
    let service = Service::new(Slow(lookups.clone()), settings(&Site::new(&[]), "").unwrap());
    let ask = async || {
        let reply = service.answer(&query("www.example").encode(MAX_MESSAGE_SIZE), 512).await;
        summary(&Message::decode(&reply.unwrap()).unwrap())
    };
    assert_eq!([ask().await, ask().await], ["SERVFAIL EDE 23"; 2]);
    sleep(Duration::from_secs(10)).await;
    assert_eq!(ask().await, "NOERROR 198.41.0.1");
    assert_eq!(lookups.load(Relaxed), 1);
}
