//! A list that the configuration names by URL.

use odoh_policy::{Lists, NameList};
use odoh_transport::Url;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Block,
    Allow,
}

impl Purpose {
    pub(crate) fn of(self, lists: &mut Lists) -> &mut NameList {
        match self {
            Self::Block => &mut lists.block,
            Self::Allow => &mut lists.allow,
        }
    }
}

/// A list that is downloaded.
#[derive(Clone)]
pub(crate) struct Subscription {
    pub(crate) url: Url,
    pub(crate) purpose: Purpose,
}

/// Without the query, which may hold a token.
pub(crate) fn origin_of(url: &Url) -> String {
    format!("https://{}{}", url.authority, url.path.path())
}
