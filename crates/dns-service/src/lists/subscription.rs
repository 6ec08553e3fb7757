//! A list that the configuration names by URL.

use odoh_policy::{Lists, NameList};
use odoh_transport::Url;

/// Whether a list blocks or allows its names.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Block,
    Allow,
}

impl Purpose {
    /// Returns the part of `lists` that has this purpose.
    pub(crate) fn of(self, lists: &mut Lists) -> &mut NameList {
        match self {
            Self::Block => &mut lists.block,
            Self::Allow => &mut lists.allow,
        }
    }
}

/// A block list or allow list that is downloaded from a URL.
#[derive(Clone)]
pub(crate) struct Subscription {
    pub(crate) url: Url,
    pub(crate) purpose: Purpose,
}

/// Returns a list's URL as messages show it: without the query string, which may hold a token.
pub(crate) fn url_for_display(url: &Url) -> String {
    format!("https://{}{}", url.authority, url.path.path())
}
