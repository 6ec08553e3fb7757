//! All that decides a query, as one value. A change replaces it whole, so no query sees half of one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use odoh_policy::{List, Lists, LocalAnswer, Match};
use odoh_transport::Url;
use odoh_wire::{Answer, ErrorCode, Name, Question, Rcode, Record, Subnet};

use crate::cache::memory::{Moment, Scope};
use crate::forward::Route;
use crate::settings::Settings;

#[derive(Clone)]
pub(crate) struct InForce {
    pub(crate) settings: Arc<Settings>,
    pub(crate) downloaded: HashMap<Url, Arc<List>>,
    /// What the user has allowed while the daemon runs.
    pub(crate) allowed: Option<Arc<List>>,
    pub(crate) pause: Option<Spell>,
    pub(crate) portal: Option<Spell>,
    /// The files, the downloads and the user's own, together.
    lists: Lists,
}

/// A time that runs out by itself, also while the machine sleeps.
#[derive(Clone, Copy)]
pub(crate) struct Spell(Moment, Duration);

impl Spell {
    /// `None` for no time.
    pub(crate) fn new(length: Duration) -> Option<Self> {
        (!length.is_zero()).then(|| Self(Moment::now(), length))
    }

    pub(crate) fn left(self) -> Option<Duration> {
        self.1.checked_sub(Moment::now().since(self.0))
    }
}

/// What is to be done about a question.
pub(crate) enum Step<'a> {
    Answer(Answer),
    Block,
    Ask(Way<'a>),
}

#[derive(Clone, Copy)]
pub(crate) enum Way<'a> {
    Usual,
    Route(&'a Route),
    Portal,
}

/// Local aliases, and the question at their end.
pub(crate) struct Detour {
    pub(crate) aliases: Vec<Record>,
    pub(crate) question: Question,
}

impl InForce {
    pub(crate) fn new(settings: Settings) -> Self {
        let (downloaded, allowed, pause, portal) = Default::default();
        Self {
            lists: settings.lists.clone(),
            settings: settings.into(),
            downloaded,
            allowed,
            pause,
            portal,
        }
    }

    pub(crate) fn changed(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut next = self.clone();
        change(&mut next);
        let subscriptions = &next.settings.subscriptions;
        next.downloaded.retain(|url, _| subscriptions.iter().any(|wanted| wanted.url == *url));
        next.lists = next.settings.lists.clone();
        for subscription in subscriptions {
            if let Some(list) = next.downloaded.get(&subscription.url) {
                subscription.purpose.of(&mut next.lists).push(list.clone());
            }
        }
        next.allowed.iter().for_each(|list| next.lists.allow.push(list.clone()));
        next
    }

    pub(crate) fn lists(&self) -> &Lists {
        &self.lists
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.pause.and_then(Spell::left).is_some()
    }

    pub(crate) fn blocks(&self, name: &Name) -> bool {
        self.lists.blocks(name) && !self.is_paused()
    }

    /// The first of the names that `asked` leads to that is blocked. An allowed name stays allowed
    /// wherever it leads.
    pub(crate) fn blocked_alias<'a>(&self, asked: &Name, aliases: &'a [Name]) -> Option<&'a Name> {
        aliases.iter().find(|alias| self.blocks(alias)).filter(|_| !self.lists.allows(asked))
    }

    pub(crate) fn way(&self, name: &Name) -> (Way<'_>, Option<Match<'_>>) {
        let route = self.settings.routes.find(name);
        let is_named = route.as_ref().is_some_and(|(_, rule)| !rule.is_catch_all());
        match route {
            _ if !is_named && self.portal.and_then(Spell::left).is_some() => (Way::Portal, None),
            Some((route, rule)) => (Way::Route(route), Some(rule)),
            None => (Way::Usual, None),
        }
    }

    /// The way that a name goes when the portal is closed.
    pub(crate) fn settled_way(&self, name: &Name) -> Way<'_> {
        self.settings.routes.find(name).map_or(Way::Usual, |(route, _)| Way::Route(route))
    }

    /// What an answer that comes this way holds for, if not for everyone.
    pub(crate) fn scope(&self, way: Way<'_>, subnet: Option<Subnet>) -> Option<Box<Scope>> {
        let route = match way {
            Way::Usual => return None,
            Way::Portal => return Some(Scope::Portal.into()),
            Way::Route(route) => route,
        };
        let subnet = subnet.and_then(|subnet| route.subnets.apply(subnet));
        let network = route.group.uses_network().then(|| self.settings.network.identity());
        (subnet.is_some() || network.is_some()).then(|| Scope::Only(subnet, network).into())
    }

    /// Local names, then special-use names, then the lists, then the way out.
    pub(crate) fn decide(
        &self,
        question: &Question,
        dnssec_ok: bool,
    ) -> (Step<'_>, Option<Box<Detour>>) {
        let answer = |answer| (Step::Answer(answer), None);
        match self.settings.local.answer(question) {
            None => (self.decide_beyond_local(question, &question.name, dnssec_ok), None),
            Some(LocalAnswer::Records(records)) => answer(Answer { records, ..Answer::default() }),
            Some(LocalAnswer::AliasLoop) => answer(Answer::error(
                Rcode::SERVFAIL,
                ErrorCode::OTHER.because("the local aliases form a loop"),
            )),
            Some(LocalAnswer::LeadsTo(aliases, name)) => {
                let (asked, question) = (&question.name, Question { name, ..question.clone() });
                (
                    self.decide_beyond_local(&question, asked, dnssec_ok),
                    Some(Detour { aliases, question }.into()),
                )
            }
        }
    }

    /// `asked` is the name that has led to the question.
    fn decide_beyond_local(&self, question: &Question, asked: &Name, dnssec_ok: bool) -> Step<'_> {
        match self.special_answer(question, dnssec_ok) {
            Some(answer) => Step::Answer(answer),
            None if self.blocked_alias(asked, std::slice::from_ref(&question.name)).is_some() => {
                Step::Block
            }
            None => Step::Ask(self.way(&question.name).0),
        }
    }

    /// For a special-use name that no route takes over.
    pub(crate) fn special_answer(&self, question: &Question, dnssec_ok: bool) -> Option<Answer> {
        let (Settings { special_use, local, routes, .. }, name) = (&*self.settings, &question.name);
        let answer = special_use.answer(question, dnssec_ok)?;
        let is_taken = routes.find(name).is_some_and(|(_, rule)| rule.overrides(special_use, name));
        let rcode = if local.has_below(name) { Rcode::NOERROR } else { answer.rcode };
        (!is_taken).then_some(Answer { rcode, ..answer })
    }

    /// The way to the records of `name` that the zone of `holder` has. They differ for DS. A route that
    /// names only the parent does not get to see the child.
    pub(crate) fn way_to_holder(&self, name: &Name, holder: &Name) -> Way<'_> {
        let is_named =
            self.settings.routes.find(holder).is_some_and(|(_, rule)| !rule.is_catch_all());
        self.settled_way(if is_named { name } else { holder })
    }
}
