//! The page that a relay or target shows to whoever opens its address in a browser.

use odoh_formats::Stamp;
use odoh_transport::{Authority, Url};

use super::listing::Listing;

/// The page's Content Security Policy. The page has a style sheet of its own, and nothing else.
pub(super) const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'";

const STYLE: &str = ":root { color-scheme: light dark } \
    body { font: 1rem/1.5 system-ui, sans-serif; max-width: 40rem; margin: 3rem auto; padding: 0 1rem } \
    dt { font-weight: 600; margin-top: 1rem } \
    dd { margin: 0; white-space: pre-line; overflow-wrap: anywhere }";

const ABOUT_A_RELAY: &str = "This server passes encrypted DNS queries on to a resolver that the \
    client chooses. It sees who asks, but cannot read the question. The resolver reads the \
    question, but does not see who asks.";
const ABOUT_A_TARGET: &str = "This server is a DNS resolver for encrypted queries that come \
    through a relay. It reads the question, but does not see who asks. The relay sees who asks, \
    but cannot read the question.";

/// Returns the page's HTML. Without a `host`, it has no URL and no stamp.
pub(super) fn render(listing: &Listing, host: Option<&Authority>) -> String {
    let code = |text: String| format!("<code>{}</code>", escape(&text));
    let operator = &listing.operator;
    let is_filtered = !listing.is_relay() && listing.properties & Stamp::NO_FILTER == 0;
    let facts = [
        ("URL", host.map(|host| code(listing.url(host)))),
        ("DNS stamp", host.and_then(|host| listing.stamp(host)).map(|it| code(it.to_string()))),
        ("Filtering", is_filtered.then(|| "This resolver blocks some names.".into())),
        ("Operator", operator.name.as_deref().map(escape)),
        ("Contact", operator.contact.as_deref().map(text_or_link)),
        ("Policy", operator.policy.as_deref().map(text_or_link)),
    ];
    let facts: String = facts
        .into_iter()
        .filter_map(|(term, html)| Some(format!("<dt>{term}</dt><dd>{}</dd>\n", html?)))
        .collect();
    let title = format!("An Oblivious DNS over HTTPS {}", listing.role());
    let about = if listing.is_relay() { ABOUT_A_RELAY } else { ABOUT_A_TARGET };
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{STYLE}</style>
<h1>{title}</h1>
<p>{about} The protocol is <a href="https://www.rfc-editor.org/rfc/rfc9230">RFC 9230</a>.</p>
<dl>
{facts}</dl>
</html>
"#
    )
}

/// Returns an operator's text as HTML. It becomes a link only if it is an `https` URL.
fn text_or_link(text: &str) -> String {
    let text = text.trim();
    let html = escape(text);
    let without_fragment = text.split('#').next().unwrap_or_default();
    let is_url = !text.contains(char::is_whitespace) && without_fragment.parse::<Url>().is_ok();
    if is_url { format!("<a href=\"{html}\">{html}</a>") } else { html }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
