//! Fetches DS and DNSKEY records for the validator from the authoritative servers.
//!
//! A zone's DNSKEY RRset is requested as soon as a referral shows that it will be needed. It then
//! travels beside the question's own queries, and validation seldom has to wait for it.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use odoh_wire::{Name, Rtype};
use parking_lot::Mutex;

use crate::Failure;
use crate::iterator::{Iteration, IterativeResolver, QuestionState};
use crate::lookup::LookupResult;
use crate::validator::KeySource;

type Fetch<'a> = BoxFuture<'a, Result<LookupResult, Failure>>;

/// The source of keys for one question.
pub(crate) struct KeyFetcher<'a> {
    iterator: &'a IterativeResolver,
    pub(crate) state: &'a QuestionState,
    /// The DNSKEY fetch of each zone that was started ahead of the validator.
    prefetches: Mutex<Vec<(Name, Shared<Fetch<'a>>)>>,
}

impl<'a> KeyFetcher<'a> {
    pub(crate) fn new(iterator: &'a IterativeResolver, state: &'a QuestionState) -> Self {
        Self { iterator, state, prefetches: Mutex::default() }
    }

    /// Starts to fetch the DNSKEY RRset of `zone`. It makes progress only within
    /// [`alongside`](Self::alongside).
    pub(crate) fn prefetch(&self, zone: Name) {
        if self.prefetched(&zone).is_none() {
            let fetch = self.start(&zone, Rtype::DNSKEY, &[]).shared();
            self.prefetches.lock().push((zone, fetch));
        }
    }

    /// Runs `work`, and meanwhile drives the prefetches that it starts.
    pub(crate) fn alongside<T>(
        &self,
        mut work: Pin<&mut impl Future<Output = T>>,
    ) -> impl Future<Output = T> {
        poll_fn(move |cx| {
            let progress = work.as_mut().poll(cx);
            if progress.is_pending() {
                for (_, fetch) in self.prefetches.lock().iter_mut() {
                    // Polling a handle to its end would use it up, so it is replaced by a clone.
                    let spare = fetch.clone();
                    if fetch.peek().is_none() && fetch.poll_unpin(cx).is_ready() {
                        *fetch = spare;
                    }
                }
            }
            progress
        })
    }

    fn prefetched(&self, zone: &Name) -> Option<Shared<Fetch<'a>>> {
        let prefetches = self.prefetches.lock();
        prefetches.iter().find(|(fetched, _)| fetched == zone).map(|(_, fetch)| fetch.clone())
    }

    fn start(&self, name: &Name, rtype: Rtype, rejected: &[SocketAddr]) -> Fetch<'a> {
        let mut iteration = Iteration::new(self.iterator, name, rtype, self.state);
        rejected.iter().for_each(|server| iteration.reject(*server));
        let name = name.clone();
        Box::pin(async move { Ok(iteration.finish().await?.result_for(&name, rtype)) })
    }
}

impl KeySource for KeyFetcher<'_> {
    fn fetch<'a>(&'a self, name: &'a Name, rtype: Rtype, rejected: &'a [SocketAddr]) -> Fetch<'a> {
        match self.prefetched(name) {
            Some(fetch) if rtype == Rtype::DNSKEY && rejected.is_empty() => fetch.boxed(),
            _ => self.start(name, rtype, rejected),
        }
    }

    fn referral(&self, zone: &Name) -> Option<LookupResult> {
        self.iterator.ds_from_referral(zone, self.state)
    }
}
