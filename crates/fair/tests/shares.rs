//! Who gives way when a limit is full.

#![cfg(test)]

use std::time::Duration;

use odoh_fair::{FairLimit, Holder, Lease};
use tokio::time::{advance, timeout};

const SECOND: Duration = Duration::from_secs(1);

fn holder(address: &str) -> Holder {
    Holder::of(address.parse().unwrap())
}

fn count_held(leases: &[Lease]) -> usize {
    leases.iter().filter(|lease| !lease.is_evicted()).count()
}

/// Asks for `count` units, and returns those that were granted.
fn take(limit: &FairLimit, units: usize, holder: Holder, count: usize) -> Vec<Lease> {
    (0..count).filter_map(|_| limit.acquire(holder, units)).collect()
}

#[tokio::test(start_paused = true)]
async fn the_largest_holder_gives_up_its_oldest_unit_until_the_shares_are_equal() {
    let limit = FairLimit::new(SECOND);
    let heavy = take(&limit, 6, holder("192.0.2.1"), 9);
    assert_eq!(heavy.len(), 6);
    let second = take(&limit, 6, holder("192.0.2.2"), 9);
    assert_eq!(
        heavy.iter().map(Lease::is_evicted).collect::<Vec<_>>(),
        [true, true, true, false, false, false]
    );
    assert_eq!(count_held(&second), 3);
}

#[tokio::test(start_paused = true)]
async fn among_equals_only_an_old_unit_gives_way() {
    let limit = FairLimit::new(SECOND);
    let first = take(&limit, 2, holder("192.0.2.9"), 1);
    let second = take(&limit, 2, holder("192.0.2.1"), 1);
    assert!(limit.acquire(holder("192.0.2.3"), 2).is_none());
    advance(SECOND).await;
    let third = take(&limit, 2, holder("192.0.2.3"), 1);
    assert_eq!([&first, &second, &third].map(|leases| count_held(leases)), [0, 1, 1]);
    // A holder that asks for more pays with a unit of its own.
    let more = take(&limit, 2, holder("192.0.2.1"), 1);
    assert_eq!([&second, &third, &more].map(|leases| count_held(leases)), [0, 1, 1]);
}

#[tokio::test(start_paused = true)]
async fn many_heavy_holders_never_cost_a_light_one_a_unit() {
    const UNITS: usize = 1_024;
    let limit = FairLimit::new(Duration::ZERO);
    let mut heavy = Vec::new();
    let mut light = Vec::new();
    for round in 0..30 {
        for number in 0..100 {
            heavy.extend(take(&limit, UNITS, holder(&format!("198.51.100.{number}")), 4));
        }
        // A user who owns a /48 gains nothing by spreading over its subnets.
        for subnet in 0..400 {
            let address = format!("2001:db8:0:{:x}::1", 400 * round + subnet);
            heavy.extend(take(&limit, UNITS, holder(&address), 1));
        }
        if round >= 25 {
            light.push(limit.acquire(holder("192.0.2.1"), UNITS).unwrap());
        }
        assert!(count_held(&heavy) + count_held(&light) <= UNITS);
    }
    assert_eq!(count_held(&light), 5);
    assert_eq!(count_held(&heavy), UNITS - 5);
}

#[tokio::test(start_paused = true)]
async fn within_a_site_the_largest_subnet_gives_way() {
    let limit = FairLimit::new(SECOND);
    let light = take(&limit, 4, holder("2001:db8:0:1::1"), 1);
    let heavy = take(&limit, 4, holder("2001:db8:0:2::1"), 3);
    let neighbour = take(&limit, 4, holder("2001:db8:0:3::1"), 1);
    assert_eq!([&light, &heavy, &neighbour].map(|leases| count_held(leases)), [1, 2, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_known_relay_counts_as_many_users() {
    let limit = FairLimit::new(SECOND);
    let user = take(&limit, 640, holder("192.0.2.1"), 640);
    let relay = take(&limit, 640, Holder::of_relay("192.0.2.2".parse().unwrap()), 640);
    // The user keeps the 80 unrecorded units, and one in 65 of the rest.
    assert_eq!([count_held(&user), count_held(&relay)], [88, 552]);
}

#[tokio::test(start_paused = true)]
async fn a_unit_that_passes_to_a_lighter_holder_is_spared() {
    let limit = FairLimit::new(SECOND);
    let mut heavy = take(&limit, 4, holder("192.0.2.1"), 4);
    heavy[0].pass_to_lighter(holder("192.0.2.2"));
    let _newcomer = take(&limit, 4, holder("192.0.2.3"), 1);
    assert_eq!(
        heavy.iter().map(Lease::is_evicted).collect::<Vec<_>>(),
        [false, true, false, false]
    );
}

#[tokio::test(start_paused = true)]
async fn a_waiter_prefers_a_released_unit_and_otherwise_evicts() {
    let limit = FairLimit::new(Duration::MAX);
    let heavy = holder("192.0.2.1");
    let mut held = take(&limit, 3, heavy, 3);
    assert!(timeout(SECOND, limit.wait_for_unit(heavy, 3)).await.is_err());
    let release = async { drop(held.pop()) };
    let (_first, ()) = tokio::join!(limit.wait_for_unit(holder("192.0.2.2"), 3), release);
    assert_eq!(count_held(&held), 2);
    let _second = limit.wait_for_unit(holder("192.0.2.3"), 3).await;
    assert_eq!(count_held(&held), 1);
}

#[test]
fn debug_output_holds_no_address() {
    let holder = holder("192.0.2.1");
    assert_eq!(format!("{holder:?} {:?}", holder.site()), "Holder Site");
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_waiters_takes_old_units_from_holders_that_want_fewer() {
    let limit = FairLimit::new(SECOND);
    let slow = ["192.0.2.1", "192.0.2.2"].map(|address| take(&limit, 6, holder(address), 3));
    advance(SECOND).await;
    let wait = || timeout(SECOND / 2, limit.wait_for_unit(holder("192.0.2.3"), 6));
    let burst = tokio::join!(wait(), wait(), wait(), wait());
    assert_eq!([burst.0, burst.1, burst.2, burst.3].iter().flatten().count(), 2);
    assert_eq!(slow.map(|leases| count_held(&leases)), [2, 2]);
}
