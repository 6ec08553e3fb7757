//! The API calls that the client and the target share: explain, cache, flush and refresh.

use odoh_daemon::{ApiError, ApiRequest};
use odoh_resolver::FlushScope;
use odoh_wire::{Name, Question, Record};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::cache::memory::{Entry, Key};
use crate::clock::Timestamp;
use crate::inspect::pasted::name_or_url;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct FlushRequest {
    name: Option<String>,
    #[serde(default)]
    zone: bool,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct RefreshRequest {
    /// The `source` of one list in the status, or `None` for all lists.
    source: Option<String>,
}

fn bad(parameter: &str, problem: impl std::fmt::Display) -> ApiError {
    ApiError::BadRequest(format!("{parameter}: {problem}"))
}

fn parse_name(text: &str) -> Result<Name, ApiError> {
    name_or_url(text).map_err(|problem| bad("name", problem))
}

impl<U: Upstream> Service<U> {
    /// Answers one of the calls that both daemons have. It may block.
    ///
    /// `describe_upstream` completes the sentence "It goes …" for a name that goes to the upstream.
    pub fn call(
        &self,
        request: &ApiRequest<'_>,
        describe_upstream: impl Fn(&Name) -> String,
    ) -> Result<Value, ApiError> {
        let question = || {
            let name = parse_name(&request.parameter("name").unwrap_or_default())?;
            let rtype = request.parameter("type").as_deref().unwrap_or("A").parse();
            Ok::<_, ApiError>(Question::new(name, rtype.map_err(|error| bad("type", error))?))
        };
        match request.route() {
            ("GET", "explain") => {
                let question = question()?;
                let device = request.parameter("device").map(|text| text.trim().parse());
                let device =
                    device.transpose().map_err(|_| bad("device", "expected an address"))?;
                let upstream = describe_upstream(&question.name);
                Ok(json!(self.snapshot().explain(&question, device, Some(&self.cache), &upstream)))
            }
            ("GET", "cache") => Ok(self.cached(&question()?)),
            ("POST", "flush") => Ok(json!({ "answers": self.flush(&self.flush_scope(request)?)? })),
            ("POST", "refresh") => self.refresh(request.options::<RefreshRequest>()?.source),
            _ => Err(ApiError::NoSuchCall),
        }
    }

    /// Returns the scope that a `POST /api/flush` asks for. The scope of a single name includes the
    /// targets of its cached aliases, as the wrong data may be there.
    pub fn flush_scope(&self, request: &ApiRequest<'_>) -> Result<FlushScope, ApiError> {
        let FlushRequest { name, zone } = request.options()?;
        let Some(name) = name.as_deref().map(parse_name).transpose()? else {
            return Ok(FlushScope::all());
        };
        // People write `*.a.example` for all that is below a name.
        if let Some(zone) = name.parent().filter(|_| name.is_wildcard()) {
            return Ok(FlushScope::of_zones([zone]));
        }
        if zone {
            return Ok(FlushScope::of_zones([name]));
        }
        let mut scope = FlushScope::of_name(name.clone());
        scope.names.extend(self.cache.answers_for(&name).flat_map(|(_, e)| e.aliases.to_vec()));
        scope.names.sort();
        scope.names.dedup();
        Ok(scope)
    }

    /// Describes all that is cached for a question's name, and any failure for its type.
    fn cached(&self, question: &Question) -> Value {
        let name = &question.name;
        let mut entries: Vec<_> = self.cache.answers_for(name).collect();
        entries.sort_by_key(|(Key { lookup, .. }, _)| {
            (lookup.question.rtype, lookup.checking_disabled, lookup.dnssec_ok)
        });
        let answers: Vec<_> =
            entries.iter().filter_map(|(key, entry)| to_json(key, entry)).collect();
        let resolver = self.upstream.resolver();
        let failure = resolver.and_then(|resolver| resolver.cached_failure(question));
        json!({
            "name": name,
            "answers": answers,
            "resolver": resolver.map(|resolver| resolver.describe_cached(name)),
            "failure": failure.map(|failure| failure.to_string()),
        })
    }

    fn refresh(&self, source: Option<String>) -> Result<Value, ApiError> {
        let settings = self.settings();
        let mut lists: Vec<_> = settings.remote_lists().collect();
        lists.retain(|list| source.as_ref().is_none_or(|source| *source == list.to_string()));
        if source.is_some() && lists.is_empty() {
            return Err(bad("source", "expected a list that is downloaded"));
        }
        self.downloads.request(lists.into_iter());
        Ok(json!({}))
    }
}

/// Describes a cached answer, unless it is too old to be served even as a stale one.
fn to_json(Key { lookup, .. }: &Key, entry: &Entry) -> Option<Value> {
    let now = Timestamp::now();
    entry.freshness(now)?;
    let answer = entry.decode(&lookup.question, now)?;
    Some(json!({
        "type": lookup.question.rtype.to_string(),
        "dnssec_ok": lookup.dnssec_ok,
        "checking_disabled": lookup.checking_disabled,
        "status": answer.rcode.to_string(),
        "ad": answer.authentic,
        "seconds_left": entry.ttl_left(now),
        "answer": answer.records.iter().map(record_to_json).collect::<Vec<_>>(),
    }))
}

/// Describes a record, as the API and the commands' `--json` show it.
pub fn record_to_json(record: &Record) -> Value {
    json!({
        "name": record.name,
        "type": record.rtype.to_string(),
        "ttl": record.ttl,
        "data": record.data_text(),
    })
}
