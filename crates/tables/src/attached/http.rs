//! Sends requests to a catalog, with the stores' rules for timeouts and retries, and words its
//! failures.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use datafusion::common::{DataFusionError, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};
use reqwest::header::{HeaderName, HeaderValue, RETRY_AFTER};
use reqwest::redirect::{Attempt, Policy};
use reqwest::{Client, Request, StatusCode};
use serde_json::Value;

use crate::stores::{AwsSigner, MAX_SILENCE, retry};

/// The size limit of an answer. The metadata of a table with a long history has tens of megabytes.
const MAX_BODY_BYTES: usize = 512 << 20;
/// The length at which a catalog's own message is cut.
const MAX_MESSAGE_BYTES: usize = 500;
const MAX_REDIRECTS: usize = 5;
/// The characters that are escaped in a part of a URL: all but those that SigV4 leaves alone.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// Returns `text` with percent escapes, as one segment of a path or one value of a query.
pub(super) fn escaped(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Returns the text of a query or of a form.
pub(super) fn form(pairs: &[(&str, &str)]) -> String {
    let pair = |(name, value): &(&str, &str)| format!("{name}={}", escaped(value));
    pairs.iter().map(pair).collect::<Vec<_>>().join("&")
}

/// Returns `text` with stars in place of each of `secrets`. A URL or a form may have any of a
/// secret's characters as a percent escape.
pub(super) fn without(secrets: &[String], text: &str) -> String {
    let (mut shown, mut rest) = (Vec::new(), text.as_bytes());
    let secrets = || secrets.iter().filter(|secret| !secret.is_empty());
    while let [first, others @ ..] = rest {
        let found = secrets().find_map(|secret| after(secret, rest));
        shown.extend_from_slice(found.map_or(std::slice::from_ref(first), |_| b"***".as_slice()));
        rest = found.unwrap_or(others);
    }
    String::from_utf8_lossy(&shown).into_owned()
}

/// Returns the rest of `text` if it starts with `secret`, with or without percent escapes.
fn after<'a>(secret: &str, text: &'a [u8]) -> Option<&'a [u8]> {
    let past_byte = |rest: &'a [u8], byte: u8| match rest.split_at_checked(3) {
        Some((escape @ [b'%', ..], rest)) if percent_decode(escape).eq([byte]) => Some(rest),
        _ => rest.strip_prefix(&[byte]),
    };
    let exact = text.strip_prefix(secret.as_bytes());
    exact.or_else(|| secret.bytes().try_fold(text, past_byte))
}

/// A catalog's answer to one request.
pub(super) struct Reply {
    pub status: StatusCode,
    /// The body, which is `null` if it is not JSON.
    pub body: Value,
    /// The secrets that the request carried, which a server may quote in its message.
    secrets: Vec<String>,
    retry_after: Option<Duration>,
}

impl Reply {
    /// Returns the name of the failure, such as `NoSuchTableException`, in the format of Iceberg,
    /// OAuth2 or AWS. It is empty if the body has none.
    pub fn error_name(&self) -> &str {
        let error = &self.body["error"];
        let places = [&error["type"], error, &self.body["__type"]];
        let name = places.into_iter().find_map(Value::as_str);
        // AWS may put a namespace before the name.
        (name.and_then(|name| name.rsplit('#').next())).unwrap_or_default()
    }

    /// Returns whether the same request may succeed later. Glue throttles with the status 400.
    pub fn is_transient(&self) -> bool {
        matches!(self.status.as_u16(), 408 | 429 | 500 | 502..=504)
            || ["ThrottlingException", "OperationTimeoutException"].contains(&self.error_name())
    }

    /// Returns the status, and what the catalog says of the failure.
    fn describe(&self) -> String {
        let body = &self.body;
        let places = ["message", "Message", "error_description"].map(|key| &body[key]);
        let message = (places.into_iter().chain([&body["error"]["message"]]))
            .find_map(Value::as_str)
            .unwrap_or_default();
        let mut parts = vec![self.error_name(), message];
        parts.retain(|part| !part.is_empty());
        let said = without(&self.secrets, &parts.join(": "));
        let said = &said[..said.floor_char_boundary(MAX_MESSAGE_BYTES)];
        let reason = self.status.canonical_reason().unwrap_or("Failure");
        let colon = if said.is_empty() { "" } else { ": " };
        format!("{} {reason}{colon}{said}", self.status.as_u16())
    }
}

/// The HTTP client of one catalog. It is not that of the stores, so no header of the catalog's can
/// reach a store.
pub(super) struct Http {
    /// The name under which the catalog is attached.
    catalog: String,
    client: Client,
    /// Whether any request has had a response.
    has_answered: AtomicBool,
}

impl Http {
    pub fn new(catalog: &str) -> Result<Self> {
        // A request holds secrets in headers and in bodies, so it stays with its origin.
        let redirect = |attempt: Attempt| {
            let earlier = attempt.previous();
            let is_home = (earlier.iter()).all(|url| url.origin() == attempt.url().origin());
            match is_home && earlier.len() <= MAX_REDIRECTS {
                true => attempt.follow(),
                false => attempt.stop(),
            }
        };
        let client = Client::builder()
            .user_agent(concat!("datafusion-skyline/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::custom(redirect))
            .connect_timeout(MAX_SILENCE)
            .read_timeout(MAX_SILENCE)
            .build();
        Ok(Self {
            catalog: catalog.into(),
            client: client.map_err(|error| DataFusionError::External(error.into()))?,
            has_answered: AtomicBool::new(false),
        })
    }

    /// Returns an error that names the catalog. `what` is the rest of a sentence about it. The
    /// `kind` tells a server's client whether to try again.
    pub fn error(&self, kind: ErrorKind, what: impl Display) -> DataFusionError {
        io::Error::new(kind, format!("the catalog {} {what}", self.catalog)).into()
    }

    /// Returns the error for an answer that does not follow the protocol.
    pub fn malformed(&self, what: &str) -> DataFusionError {
        self.error(ErrorKind::InvalidData, format!("sent {what}"))
    }

    /// Returns the body of `reply`, or the error that the reply stands for.
    pub fn body(&self, reply: Reply) -> Result<Value> {
        let name = reply.error_name();
        let kind = match reply.status.as_u16() {
            200..=299 if reply.body.is_object() => return Ok(reply.body),
            200..=299 => return Err(self.malformed("an answer that is no JSON object")),
            300..=399 => {
                let what = "redirects to another host, or in a circle. Credentials are not sent on, \
                            so give its true address as ENDPOINT";
                return Err(self.error(ErrorKind::InvalidInput, what));
            }
            _ if reply.is_transient() => ErrorKind::NotConnected,
            401 | 403 | 419 => ErrorKind::PermissionDenied,
            _ if name.starts_with("AccessDenied") => ErrorKind::PermissionDenied,
            404 => ErrorKind::NotFound,
            _ => ErrorKind::InvalidInput,
        };
        Err(self.error(kind, format!("answered {}", reply.describe())))
    }

    /// Adds a header to `request`, marked so that no log of the HTTP libraries shows its value.
    pub fn set_header(&self, request: &mut Request, name: &str, value: &str) -> Result<()> {
        let (Ok(key), Ok(mut value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
        else {
            let what = format!("cannot be sent the header {name}, which has invalid characters");
            return Err(self.error(ErrorKind::InvalidInput, what));
        };
        value.set_sensitive(true);
        request.headers_mut().insert(key, value);
        Ok(())
    }

    /// Signs `request` with SigV4, and sends it.
    pub async fn send_signed(&self, mut request: Request, signer: &AwsSigner) -> Result<Reply> {
        let (headers, secrets) = signer.sign(&request).await.map_err(|error| {
            let what = format!("cannot be asked: {}", error.message());
            self.error(ErrorKind::PermissionDenied, what)
        })?;
        for (name, value) in headers {
            self.set_header(&mut request, &name, &value)?;
        }
        self.send(request, secrets).await
    }

    /// Sends `request`, which must change nothing, until it has a lasting answer or the time for
    /// retries is up. `secrets` are those that the request carries.
    pub async fn send(&self, request: Request, secrets: Vec<String>) -> Result<Reply> {
        let (policy, start) = (retry(), Instant::now());
        let mut pause = policy.backoff.init_backoff;
        loop {
            let outcome = self.attempt(&request, &secrets).await;
            let wait = match &outcome {
                Ok(reply) if reply.is_transient() => pause.max(reply.retry_after.unwrap_or(pause)),
                Err((_, true)) => pause,
                _ => Duration::MAX,
            };
            if wait > policy.retry_timeout.saturating_sub(start.elapsed()) {
                return outcome.map_err(|failure| failure.0);
            }
            tokio::time::sleep(wait).await;
            pause = (pause * 2).min(policy.backoff.max_backoff);
        }
    }

    /// Sends `request` once. A failure comes with whether it is worth another try.
    async fn attempt(
        &self,
        request: &Request,
        secrets: &[String],
    ) -> Result<Reply, (DataFusionError, bool)> {
        let unreachable = |error: reqwest::Error| {
            let mut cause: &dyn std::error::Error = &error;
            while let Some(deeper) = cause.source() {
                cause = deeper;
            }
            let origin = request.url().origin().ascii_serialization();
            let (kind, what) = match error.is_timeout() {
                true => (
                    ErrorKind::TimedOut,
                    format!("sent nothing for {MAX_SILENCE:?}"),
                ),
                false => (
                    ErrorKind::ConnectionAborted,
                    format!("cannot be reached: {cause}"),
                ),
            };
            // An address that has never accepted a connection is most likely wrong.
            let is_transient = !error.is_connect() || self.has_answered.load(Relaxed);
            (
                self.error(kind, format!("at {origin} {what}")),
                is_transient,
            )
        };
        let Some(copy) = request.try_clone() else {
            let error = datafusion::common::internal_datafusion_err!("a request has a stream");
            return Err((error, false));
        };
        let mut response = self.client.execute(copy).await.map_err(unreachable)?;
        self.has_answered.store(true, Relaxed);
        let mut bytes = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            bytes.extend_from_slice(&chunk);
            if bytes.len() > MAX_BODY_BYTES {
                return Err((self.malformed("an answer that is too large"), false));
            }
        }
        let seconds = |header: &HeaderValue| header.to_str().ok()?.parse().ok();
        let seconds = response.headers().get(RETRY_AFTER).and_then(seconds);
        Ok(Reply {
            status: response.status(),
            body: serde_json::from_slice(&bytes).unwrap_or_default(),
            secrets: secrets.to_vec(),
            retry_after: seconds.map(Duration::from_secs),
        })
    }
}

/// Follows the tokens of a listing that comes in pages.
#[derive(Default)]
pub(super) struct Pages {
    /// The token to ask for the next page with. The first page needs none.
    pub token: Option<String>,
    seen: std::collections::HashSet<String>,
}

impl Pages {
    /// Takes the token that came with a page, and returns whether another page follows. Only the
    /// token tells, since a page in the middle may be empty.
    pub fn advance(&mut self, token: &Value, http: &Http) -> Result<bool> {
        self.token = match token {
            Value::Null => None,
            Value::String(token) => Some(token.clone()).filter(|token| !token.is_empty()),
            _ => return Err(http.malformed("a page token that is no string")),
        };
        match &self.token {
            Some(token) if !self.seen.insert(token.clone()) => {
                Err(http.malformed("one page token twice, so its listing would never end"))
            }
            token => Ok(token.is_some()),
        }
    }
}
