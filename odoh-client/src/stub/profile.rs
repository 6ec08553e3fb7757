//! Offers an Apple profile for the DoH listener, on that listener and as a QR code.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Method, StatusCode};
use odoh_daemon::AppleProfile;
use odoh_transport::Authority;
use odoh_transport::server::{Handler, Request, Response, response};
use odoh_transport::tls::Certificates;
use qrcodegen::{QrCode, QrCodeEcc};
use serde_json::{Value, json};

const PROFILE_PATH: &str = "/profile.mobileconfig";
/// The media type that makes Safari offer to install a profile.
const MEDIA_TYPE: &str = "application/x-apple-aspen-config";

/// The profile and its URL.
struct Published {
    url: String,
    text: Bytes,
}

/// A handler that serves the profile, and passes every other request on.
pub(crate) struct ProfilePage {
    inner: Arc<dyn Handler>,
    /// Set once the listeners are bound, if their host is known.
    published: OnceLock<Published>,
}

impl ProfilePage {
    pub(super) fn before(inner: Arc<dyn Handler>) -> Self {
        Self { inner, published: OnceLock::new() }
    }

    /// Starts to offer the profile for the DoH listeners at `https`, which devices know as `host`.
    pub(super) fn publish(&self, host: &Authority, https: &[SocketAddr], ca: Option<Certificates>) {
        let Ok(query_url) = format!("https://{host}/dns-query").parse() else { return };
        let addresses = https.iter().map(SocketAddr::ip);
        let addresses = addresses.filter(|ip| !ip.is_unspecified() && !ip.is_loopback());
        let text = AppleProfile::for_https(query_url, addresses.collect(), ca).to_string().into();
        self.published
            .get_or_init(|| Published { url: format!("https://{host}{PROFILE_PATH}"), text });
    }

    /// Returns the member `profile` of the status: the URL, and the rows of its QR code, in which
    /// `1` is a dark module.
    pub(crate) fn to_json(&self) -> Option<Value> {
        let url = &self.published.get()?.url;
        let code = QrCode::encode_text(url, QrCodeEcc::Medium).ok()?;
        let row = |y| -> String {
            (0..code.size()).map(|x| if code.get_module(x, y) { '1' } else { '0' }).collect()
        };
        Some(json!({ "url": url, "qr_code": Vec::from_iter((0..code.size()).map(row)) }))
    }
}

impl Handler for ProfilePage {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        let is_wanted = request.method() == Method::GET && request.uri().path() == PROFILE_PATH;
        match self.published.get().filter(|_| is_wanted) {
            Some(Published { text, .. }) => {
                Box::pin(async { response(StatusCode::OK, Some(MEDIA_TYPE), text.clone()) })
            }
            None => self.inner.handle(request, peer),
        }
    }
}
