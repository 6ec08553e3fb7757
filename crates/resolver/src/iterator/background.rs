//! The work that a question leaves for after its answer: priming the root, and finding the other
//! servers of a zone without glue. It is charged to that question's budget.

use std::future::poll_fn;
use std::sync::Arc;

use futures_util::future::join_all;

use super::addresses::AddressSearch;
use super::delegation::Delegation;
use super::iteration::{Iteration, root_context};
use super::question_state::QuestionState;
use super::state::IterativeResolver;
use crate::limits;

impl IterativeResolver {
    /// Starts a task that completes the delegations which a finished question has used, unless
    /// other tasks are doing so or too many are running.
    pub(crate) fn complete_in_background(self: &Arc<Self>, mut state: QuestionState) {
        let mut delegations = state.take_incomplete();
        if delegations.is_empty() {
            return;
        }
        let Ok(permit) = self.background_tasks.clone().try_acquire_owned() else { return };
        let now = self.clock.now();
        delegations.retain(|delegation| delegation.claim_completion(now));
        if delegations.is_empty() {
            return;
        }
        state.deadline = now + limits::QUESTION_TIME;
        let iterator = self.clone();
        tokio::spawn(async move {
            iterator.complete(&delegations, &state).await;
            drop(permit);
        });
    }

    async fn complete(&self, delegations: &[Arc<Delegation>], state: &QuestionState) {
        let context = root_context(self, state);
        let mut fetches_left = limits::BACKGROUND_FETCHES;
        let searches = delegations.iter().map(|delegation| {
            let mut search = AddressSearch::new(context, delegation);
            fetches_left -= search.find_new_servers(fetches_left);
            async move {
                if self.delegations.is_hints(delegation) {
                    // After a failure the hints stay in use, and priming is repeated later.
                    let _ = Iteration::prime(context).await;
                }
                // The lookups put their results into the cache.
                while search.is_running() && poll_fn(|cx| search.poll_lookup(cx)).await.is_ok() {}
            }
        });
        join_all(searches).await;
    }
}
