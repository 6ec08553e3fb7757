//! More questions than there is room for in flight.

use std::time::Duration;

use odoh_fair::Holder;
use odoh_resolver::Options;
use odoh_testnet::question;

use crate::attacks::with_victim_zone;
use crate::fixture::{Fixture, WWW, summary};

#[tokio::test(start_paused = true)]
async fn a_flood_for_a_silent_zone_holds_a_bounded_number_of_sockets() {
    let fixture = with_victim_zone(WWW);
    fixture.ask("www.a.example").await;
    fixture.net.take_sent();
    fixture.net.silence(fixture.server());
    for number in 0..2_000 {
        let resolver = fixture.resolver.clone();
        let asked = question(&format!("n{number}.a.example"));
        tokio::spawn(async move { resolver.resolve(&asked, Options::default()).await });
    }
    tokio::time::sleep(Duration::from_millis(10)).await;
    assert_eq!(fixture.ask("www.bank.example").await, "NOERROR 192.0.2.1");
    assert_eq!(fixture.take_questions_to(fixture.server()).len(), 512);
}

#[tokio::test(start_paused = true)]
async fn one_users_flood_of_dropped_names_costs_another_no_answer_from_that_slow_zone() {
    let fixture = Fixture::unsigned("* A 192.0.2.1");
    fixture.ask("www.a.example").await;
    fixture.net.delay(fixture.server(), Duration::from_millis(300));
    fixture.net.tamper(fixture.server(), |_, reply| {
        let asked = reply.question.as_ref()?.name.to_string();
        (!asked.starts_with("dropped")).then_some(reply)
    });
    let [heavy, light] = [1, 2].map(|last| Holder::of([192, 0, 2, last].into()));
    let ask = |holder, name: String| {
        let resolver = fixture.resolver.clone();
        tokio::spawn(async move {
            summary(resolver.resolve_for(holder, &question(&name), Options::default()).await)
        })
    };
    let mut answers = Vec::new();
    for round in 0..8 {
        for number in 0..600 {
            ask(heavy, format!("dropped{round}-{number}.a.example"));
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
        answers.push(ask(light, format!("n{round}.a.example")));
        tokio::time::sleep(Duration::from_millis(150)).await;
    }
    for answer in answers {
        assert_eq!(answer.await.unwrap(), "NOERROR 192.0.2.1");
    }
}
