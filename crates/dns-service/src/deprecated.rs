//! Former names of public items, and items that the daemons no longer use.

use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{ConfigError, ConfigFile, Running, StateDir};
use odoh_policy::Lists;
use odoh_wire::Name;

use crate::config::{Filter, ForwardingRuleSection};
use crate::{
    CacheFile, Egress, EncryptedListeners, ForwardingRule, Service, Settings, Upstream, anchors,
};

/// The former name of [`EncryptedListeners`].
#[deprecated(note = "use `EncryptedListeners`")]
pub type Encrypted = EncryptedListeners;

/// The former name of [`Egress`].
#[deprecated(note = "use `Egress`")]
pub type Outreach = Egress;

/// The former name of [`ForwardingRule`].
#[deprecated(note = "use `ForwardingRule`")]
pub type Route = ForwardingRule;

/// The former name of [`ForwardingRuleSection`].
#[deprecated(note = "use `ForwardingRuleSection`")]
pub type RouteSection = ForwardingRuleSection;

/// The former name of [`anchors::warn_if_unusable`].
#[deprecated(note = "use `warn_if_unusable`")]
pub fn warn_of_surprises(settings: &odoh_resolver::Settings) {
    anchors::warn_if_unusable(settings);
}

impl<U: Upstream> Service<U> {
    /// The former name of [`Self::with_egress`].
    #[deprecated(note = "use `with_egress`")]
    pub fn reaching_out(upstream: U, settings: Settings, egress: Egress) -> Arc<Self> {
        Self::with_egress(upstream, settings, egress)
    }

    /// The former name of [`Self::start_list_downloads`].
    #[deprecated(note = "use `start_list_downloads`")]
    pub fn keep_lists(self: &Arc<Self>, state: &StateDir, running: &Running) {
        self.start_list_downloads(state, running);
    }

    /// The former name of [`Self::is_forwarded`].
    #[deprecated(note = "use `is_forwarded`")]
    pub fn is_routed(&self, name: &Name) -> bool {
        self.is_forwarded(name)
    }

    /// The former name of [`Self::set_captive_portal_mode`].
    #[deprecated(note = "use `set_captive_portal_mode`")]
    pub fn open_portal(&self, length: Duration) {
        self.set_captive_portal_mode(length);
    }

    /// The former name of [`Self::captive_portal_left`].
    #[deprecated(note = "use `captive_portal_left`")]
    pub fn portal_left(&self) -> Option<Duration> {
        self.captive_portal_left()
    }
}

impl Settings {
    /// The former name of [`Self::forwarding_rules`].
    #[deprecated(note = "use `forwarding_rules`")]
    pub fn routes(&self) -> impl Iterator<Item = &ForwardingRule> {
        self.forwarding_rules()
    }
}

impl CacheFile {
    /// The former name of [`Self::start`].
    #[deprecated(note = "use `start`")]
    pub fn keep<U: Upstream>(self, service: &Arc<Service<U>>, running: &Running) {
        self.start(service, running);
    }
}

impl Filter {
    /// Reads the block and allow lists. Fails if one of them is a URL instead of a file.
    #[deprecated(note = "use `Settings::load`, and its `lists`")]
    pub fn load_lists(&self, file: &ConfigFile) -> Result<Lists, ConfigError> {
        self.refuse_urls(file)?;
        Ok(self.load(file)?.local)
    }
}
