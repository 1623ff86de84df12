//! HTTP for object stores as they really are: throttling, slow, and cutting answers short.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use http::header::CONTENT_LENGTH;
use http_body::Frame;
use http_body_util::StreamBody;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService, ReqwestConnector,
};
use object_store::{BackoffConfig, ClientConfigKey, ClientOptions, RetryConfig};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::keys::EMPTY_SEGMENT;

/// Of all queries of a session together, so that they stay under the usual 1,024 open files.
const MOST_REQUESTS: usize = 256;
/// A request is given up when nothing has come for this long. A limit on its whole time would fail
/// every large read on a slow link.
const MOST_SILENCE: Duration = Duration::from_secs(30);
/// A body up to this size is read at once. So it frees its turn whether or not its reader is ready,
/// and one that is cut short is asked for again, which `object_store` does not do for listings.
const MOST_BUFFERED_BYTES: u64 = 8 << 20;
const RETRY_SECONDS: u64 = 60;

/// `object_store` would give up after ten tries, which may all come within three seconds.
pub(super) fn retry() -> RetryConfig {
    let seconds = variable("SKYLINE_RETRY_SECONDS").and_then(|text| text.parse().ok());
    RetryConfig {
        backoff: BackoffConfig {
            max_backoff: Duration::from_secs(4),
            base: 3.0,
            ..BackoffConfig::default()
        },
        max_retries: 1000,
        retry_timeout: Duration::from_secs(seconds.unwrap_or(RETRY_SECONDS)),
    }
}

/// An empty one counts as unset.
pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

#[derive(Clone, Debug)]
pub(super) struct Connector(Arc<Semaphore>);

impl Default for Connector {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MOST_REQUESTS)))
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let limit = |options: &ClientOptions| options.get_config_value(&ClientConfigKey::Timeout);
        let mut options = options.clone().with_pool_max_idle_per_host(MOST_REQUESTS);
        if limit(&options) == limit(&ClientOptions::new()) {
            options = options.with_timeout_disabled();
        }
        Ok(HttpClient::new(Service {
            inner: ReqwestConnector::default().connect(&options)?,
            turns: self.0.clone(),
            has_answered: AtomicBool::new(false),
        }))
    }
}

#[derive(Debug)]
struct Service {
    inner: HttpClient,
    turns: Arc<Semaphore>,
    has_answered: AtomicBool,
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // An upload is silent for as long as it takes.
        if !request.body().is_empty() {
            return self.inner.execute(request).await;
        }
        let query = request.uri().query().unwrap_or_default();
        let is_listing = query.contains("list-type=2") || query.contains("comp=list");
        let is_head = request.method() == http::Method::HEAD;

        let _turn = self.turns.acquire().await;
        let response = timeout(MOST_SILENCE, self.inner.execute(request)).await;
        let response = response
            .map_err(silent)?
            .map_err(|error| self.judge(error))?;
        self.has_answered.store(true, Relaxed);
        if is_head {
            return Ok(response);
        }

        let (mut head, body) = response.into_parts();
        let len = head.headers.get(CONTENT_LENGTH);
        let len = len.and_then(|len| len.to_str().ok()?.parse::<u64>().ok());
        if !is_listing && len.is_some_and(|len| len > MOST_BUFFERED_BYTES) {
            let body = HttpResponseBody::new(StreamBody::new(chunks(body).map_ok(Frame::data)));
            return Ok(HttpResponse::from_parts(head, body));
        }
        let mut chunks: Vec<Bytes> = chunks(body).try_collect().await?;
        let mut body = match chunks.len() {
            1 => chunks.remove(0),
            _ => chunks.concat().into(),
        };
        if is_listing && head.status.is_success() {
            body = with_segments_filled(body);
        }
        head.headers.insert(CONTENT_LENGTH, body.len().into());
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}

impl Service {
    /// An address that has never answered is most likely wrong, and is not worth a minute's wait.
    fn judge(&self, error: HttpError) -> HttpError {
        if error.kind() != HttpErrorKind::Connect || self.has_answered.load(Relaxed) {
            return error;
        }
        let mut cause: &dyn std::error::Error = &error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        let cause = std::io::Error::other(format!("cannot connect: {cause}"));
        HttpError::new(HttpErrorKind::Unknown, cause)
    }
}

fn silent(_: tokio::time::error::Elapsed) -> HttpError {
    let message = format!("the store sent nothing for {MOST_SILENCE:?}");
    HttpError::new(HttpErrorKind::Timeout, std::io::Error::other(message))
}

/// Any failure counts as an interruption, which `object_store` tries again.
fn chunks(body: HttpResponseBody) -> impl Stream<Item = Result<Bytes, HttpError>> + Send + Sync {
    futures::stream::try_unfold(body, |mut body| async {
        let frame = http_body_util::BodyExt::frame(&mut body);
        let frame = timeout(MOST_SILENCE, frame)
            .await
            .map_err(silent)?
            .transpose();
        let frame = frame.map_err(|error| HttpError::new(HttpErrorKind::Interrupted, error))?;
        Ok(frame.map(|frame| (frame.into_data().unwrap_or_default(), body)))
    })
    .fuse()
}

/// Puts [`EMPTY_SEGMENT`] into each `//` of the keys in a listing.
fn with_segments_filled(body: Bytes) -> Bytes {
    let Ok(xml) = std::str::from_utf8(&body) else {
        return body;
    };
    let is_key = |element: &str| {
        ["Key>", "Name>", "Prefix>"]
            .iter()
            .any(|t| element.starts_with(t))
    };
    let has_gap = |element: &str| is_key(element) && element.contains("//");
    let in_key = |(at, _)| {
        xml[..at]
            .rfind('<')
            .is_some_and(|tag| is_key(&xml[tag + 1..]))
    };
    if !xml.match_indices("//").any(in_key) {
        return body;
    }
    let filled = format!("/{EMPTY_SEGMENT}/");
    let fill = |element: &str| match has_gap(element) {
        // Twice, for `///`.
        true => element.replace("//", &filled).replace("//", &filled),
        false => element.to_owned(),
    };
    xml.split('<')
        .map(fill)
        .collect::<Vec<_>>()
        .join("<")
        .into()
}
