//! Hosts files as block lists: `0.0.0.0 a.example b.example`.

use crate::hosts::{is_sinkhole, parse_line};
use crate::lists::report::SkipReason;
use crate::lists::rule::{Action, Line, Scope, Target};

pub(super) fn recognises(content: &str) -> bool {
    parse_line(content).is_some()
}

pub(super) fn parse(content: &str) -> Line {
    let Some((address, names)) = parse_line(content) else { return SkipReason::Invalid.into() };
    let target = |name| {
        if is_sinkhole(address) {
            Target::name(Scope::Exact, name)
        } else {
            Err(SkipReason::Redirect)
        }
    };
    Line::new(Action::Block, names.map(target))
}
