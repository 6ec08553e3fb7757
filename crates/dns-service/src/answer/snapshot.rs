//! Everything that decides a query, as one immutable value. A change replaces the whole snapshot,
//! so no query sees half of a reload.

use std::net::IpAddr;
use std::sync::Arc;

use odoh_policy::{List, Lists, LocalAnswer, Match, Subject, Verdict};
use odoh_resolver::{Clock, SystemClock};
use odoh_wire::{Answer, ErrorCode, Name, Question, Rcode, Record, Rtype, Subnet};

use crate::answer::dns64;
use crate::cache::memory::{Entry, Scope};
use crate::clock::Countdown;
use crate::forward::ForwardingRule;
use crate::lists::selection::{self, DeviceGroup, Downloaded};
use crate::nat64::Nat64Status;
use crate::settings::Settings;
use crate::user_rules::{UserAction, UserRule, UserRules};

/// The settings, together with the state that changes while the daemon runs.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) settings: Arc<Settings>,
    pub(crate) downloaded: Downloaded,
    /// An allow list that the embedding program has set.
    pub(crate) allowed: Option<Arc<List>>,
    pub(crate) user_rules: Arc<UserRules>,
    /// The time for which blocking is paused.
    pub(crate) pause: Option<Countdown>,
    /// The time for which captive portal mode is on.
    pub(crate) captive_portal: Option<Countdown>,
    /// The lists from files, the downloaded lists and `allowed`, merged.
    lists: Lists,
    /// The snapshot for each group of devices, which differs from this one only in `lists`.
    pub(crate) groups: Vec<Arc<Snapshot>>,
}

/// What the service does with a question.
pub(crate) enum Decision<'a> {
    Answer(Answer),
    Block,
    Resolve(Destination<'a>),
}

/// Where a question is sent.
#[derive(Clone, Copy)]
pub(crate) enum Destination<'a> {
    /// The service's [`Upstream`](crate::Upstream).
    Upstream,
    /// The resolvers of a forwarding rule.
    Rule(&'a ForwardingRule),
    /// The network's resolvers, in captive portal mode.
    CaptivePortal,
}

/// Local CNAME records that lead to a name that is not local, and the question for that name.
pub(crate) struct LocalAliasChain {
    pub(crate) aliases: Vec<Record>,
    pub(crate) question: Question,
}

impl Snapshot {
    pub(crate) fn new(settings: Settings) -> Self {
        let without_lists = Self {
            settings: settings.into(),
            downloaded: Downloaded::new(),
            allowed: None,
            user_rules: Arc::default(),
            pause: None,
            captive_portal: None,
            lists: Lists::default(),
            groups: Vec::new(),
        };
        without_lists.changed(|_| {})
    }

    /// Returns a copy with `change` applied, and the merged lists rebuilt.
    pub(crate) fn changed(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut next = Self { groups: Vec::new(), ..self.clone() };
        change(&mut next);
        let settings = next.settings.clone();
        next.downloaded.retain(|held, _| settings.remote_lists().any(|wanted| wanted == held));
        next.lists = next.merged_lists(None);
        let for_group = |group| Self { lists: next.merged_lists(Some(group)), ..next.clone() };
        let groups = settings.groups.iter().map(for_group).map(Arc::new).collect();
        Self { groups, ..next }
    }

    /// Returns the lists that apply to the devices of `group`, or else to all other devices.
    fn merged_lists(&self, group: Option<&DeviceGroup>) -> Lists {
        let mut lists = Lists::default();
        if let Some(DeviceGroup { lists: own, .. }) = group {
            selection::add_to(&mut lists, &own.local, &own.subscriptions, &self.downloaded);
        }
        if group.is_none_or(|group| group.inherits) {
            let Settings { lists: local, subscriptions, .. } = &*self.settings;
            selection::add_to(&mut lists, local, subscriptions, &self.downloaded);
        }
        self.allowed.iter().for_each(|list| lists.allow.push(list.clone()));
        lists
    }

    /// Returns the snapshot whose lists apply to `device`. The cache holds answers before any list
    /// is applied, so all groups can share it.
    pub(crate) fn for_device(&self, device: Option<IpAddr>) -> &Self {
        let group = device.and_then(|device| selection::group_of(&self.settings.groups, device));
        group.and_then(|index| self.groups.get(index)).map_or(self, |snapshot| snapshot)
    }

    /// Returns the user's rule that decides `name`, if there is one.
    pub(crate) fn user_rule(&self, name: &Name) -> Option<&UserRule> {
        self.user_rules.find(name, || SystemClock.unix_time())
    }

    pub(crate) fn lists(&self) -> &Lists {
        &self.lists
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.pause.and_then(Countdown::left).is_some()
    }

    /// Returns whether `subject` blocks the query `asked`. The subject is the question itself or
    /// something that it leads to, and an allowed name stays allowed wherever it leads.
    ///
    /// The user's own rules come before the lists.
    pub(crate) fn blocks(&self, asked: &Question, subject: Subject<'_>) -> bool {
        let user_action = |name| self.user_rule(name).map(|rule| rule.action);
        let on_subject = match subject {
            Subject::Name(name, _) => user_action(name),
            _ => None,
        };
        let is_allowed_by_list = || {
            let verdict = self.lists.verdict_on(Subject::Name(&asked.name, asked.rtype));
            matches!(verdict, Verdict::Allowed(..))
        };
        let is_blocked = match on_subject {
            Some(action) => action == UserAction::Block,
            None => self.lists.blocks_subject(subject) && !is_allowed_by_list(),
        };
        is_blocked && !self.is_paused() && user_action(&asked.name) != Some(UserAction::Allow)
    }

    /// Returns whether `question` gets no records because `filter.block_aaaa` is set.
    pub(crate) fn withholds_aaaa(&self, question: &Question) -> bool {
        self.settings.blocks_aaaa && question.rtype == Rtype::AAAA
    }

    /// Returns the first alias or address in an answer that blocks the query `asked`.
    pub(crate) fn blocked_in_answer<'a>(
        &self,
        asked: &Question,
        entry: &'a Entry,
    ) -> Option<Subject<'a>> {
        let aliases = entry.aliases.iter().map(|alias| Subject::Name(alias, Rtype::CNAME));
        let addresses = if self.lists.has_address_rules() { &*entry.addresses } else { &[] };
        let addresses =
            addresses.iter().map(|address| Subject::Address(self.without_nat64(*address)));
        aliases.chain(addresses).find(|subject| self.blocks(asked, *subject))
    }

    /// Returns the IPv4 address that a synthesised address leads to, and any other unchanged.
    fn without_nat64(&self, address: IpAddr) -> IpAddr {
        let embedded = || match address {
            IpAddr::V6(address) => {
                self.settings.nat64.as_ref()?.status()?.prefix()?.extract(address)
            }
            IpAddr::V4(_) => None,
        };
        embedded().map_or(address, IpAddr::V4)
    }

    /// Returns where `name` is sent, and the pattern that matched if a forwarding rule takes it.
    /// Captive portal mode overrides a rule for `.`, but no rule that is more specific.
    pub(crate) fn destination(&self, name: &Name) -> (Destination<'_>, Option<Match<'_>>) {
        let found = self.settings.forwarding_rules.find(name);
        let is_specific = found.as_ref().is_some_and(|(_, matched)| !matched.is_catch_all());
        match found {
            _ if !is_specific && self.captive_portal.and_then(Countdown::left).is_some() => {
                (Destination::CaptivePortal, None)
            }
            Some((rule, matched)) => (Destination::Rule(rule), Some(matched)),
            None => (Destination::Upstream, None),
        }
    }

    /// Returns where `name` is sent outside captive portal mode.
    pub(crate) fn configured_destination(&self, name: &Name) -> Destination<'_> {
        self.settings
            .forwarding_rules
            .find(name)
            .map_or(Destination::Upstream, |(rule, _)| Destination::Rule(rule))
    }

    /// Returns the cache scope of an answer from `destination`, or `None` if the answer is valid
    /// for everyone.
    pub(crate) fn scope(
        &self,
        destination: Destination<'_>,
        subnet: Option<Subnet>,
        nat64: Option<Nat64Status>,
    ) -> Option<Box<Scope>> {
        let rule = match destination {
            Destination::Upstream => return Scope::limited(None, None, nat64),
            Destination::CaptivePortal => return Some(Scope::CaptivePortal.into()),
            Destination::Rule(rule) => rule,
        };
        let subnet = subnet.and_then(|subnet| rule.subnets.apply(subnet));
        let network = rule.group.uses_network().then(|| self.settings.network.identity());
        Scope::limited(subnet, network, nat64)
    }

    /// Applies, in order, the local names, the special-use names, the block lists and the
    /// forwarding rules. If local aliases lead to another name, the decision is about that name.
    pub(crate) fn decide(
        &self,
        question: &Question,
        dnssec_ok: bool,
    ) -> (Decision<'_>, Option<Box<LocalAliasChain>>) {
        let answer = |answer| (Decision::Answer(answer), None);
        let for_nat64 = || dns64::local_answer(question, self.settings.nat64.as_ref()?);
        match self.settings.local.answer(question).or_else(for_nat64) {
            None => (self.decide_beyond_local(question, question, dnssec_ok), None),
            Some(LocalAnswer::Records(records)) => answer(Answer { records, ..Answer::default() }),
            Some(LocalAnswer::AliasLoop) => answer(Answer::error(
                Rcode::SERVFAIL,
                ErrorCode::OTHER.because("the local aliases form a loop"),
            )),
            Some(LocalAnswer::LeadsTo(aliases, name)) => {
                let target = Question { name, ..question.clone() };
                let decision = self.decide_beyond_local(&target, question, dnssec_ok);
                (decision, Some(LocalAliasChain { aliases, question: target }.into()))
            }
        }
    }

    /// Decides a question that has no local records. `asked` is the question in the query, which
    /// differs from it if local aliases were followed.
    fn decide_beyond_local(
        &self,
        question: &Question,
        asked: &Question,
        dnssec_ok: bool,
    ) -> Decision<'_> {
        match self.special_answer(question, dnssec_ok) {
            Some(answer) => Decision::Answer(answer),
            None if self.blocks(asked, Subject::Name(&question.name, question.rtype)) => {
                Decision::Block
            }
            None if self.withholds_aaaa(question) => Decision::Answer(Answer::error(
                Rcode::NOERROR,
                ErrorCode::BLOCKED.because("IPv6 addresses are turned off here"),
            )),
            None => {
                let (destination, _) = self.destination(&question.name);
                Decision::Resolve(destination)
            }
        }
    }

    /// Returns the local answer for a special-use name, unless a forwarding rule overrides it.
    pub(crate) fn special_answer(&self, question: &Question, dnssec_ok: bool) -> Option<Answer> {
        let Settings { special_use, local, forwarding_rules, .. } = &*self.settings;
        let name = &question.name;
        let answer = special_use.answer(question, dnssec_ok)?;
        let is_taken = match special_use.is_undelegated(name) {
            // Such a name is kept only from the upstream. A router or a log-in page may well have it.
            true => !matches!(self.destination(name), (Destination::Upstream, _)),
            false => forwarding_rules
                .find(name)
                .is_some_and(|(_, matched)| matched.overrides(special_use, name)),
        };
        // A name with local names below it exists, and NXDOMAIN would deny them too (RFC 8020).
        let rcode = if local.has_descendants(name) { Rcode::NOERROR } else { answer.rcode };
        (!is_taken).then_some(Answer { rcode, ..answer })
    }

    /// Returns where the validator's question about `name` is sent, when the records are in the
    /// zone of `holder`. The two differ for DS records, which the parent zone holds. A forwarding
    /// rule that matches only the parent must not see the child's name.
    pub(crate) fn destination_for_zone(&self, name: &Name, holder: &Name) -> Destination<'_> {
        let found = self.settings.forwarding_rules.find(holder);
        let is_specific = found.is_some_and(|(_, matched)| !matched.is_catch_all());
        self.configured_destination(if is_specific { name } else { holder })
    }
}
