//! The HTTP client of all remote stores. It copes with stores that throttle, stall, or cut their
//! answers short.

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
use super::traffic::{BYTES, REQUESTS};

/// The limit on requests under way, over all queries of a session. It keeps the process under the
/// usual limit of 1,024 open files.
const MAX_REQUESTS: usize = 256;
/// The time without any data after which a request is given up. A limit on a request's whole time
/// would fail every large read on a slow link.
pub(crate) const MAX_SILENCE: Duration = Duration::from_secs(30);
/// The size up to which a body is read in full before it is handed on. Such a request frees its
/// permit whether or not its reader is ready. And a body that is cut short is asked for again,
/// which `object_store` does not otherwise do for listings.
const MAX_BUFFERED_BYTES: u64 = 8 << 20;
/// The time for which a failing request is retried, unless `SKYLINE_RETRY_SECONDS` sets another.
const RETRY_SECONDS: u64 = 60;

/// Returns the retry policy of all stores, which is limited by time. By default, `object_store`
/// gives up after ten tries, which may all come within three seconds.
pub(crate) fn retry() -> RetryConfig {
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

/// Returns the value of an environment variable. An empty value counts as unset.
pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The factory of the stores' HTTP clients. Its clones and all their clients share one semaphore,
/// with a permit for each request that may be under way.
#[derive(Clone, Debug)]
pub(super) struct Connector(Arc<Semaphore>);

impl Default for Connector {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_REQUESTS)))
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let limit = |options: &ClientOptions| options.get_config_value(&ClientConfigKey::Timeout);
        let mut options = options.clone().with_pool_max_idle_per_host(MAX_REQUESTS);
        // `MAX_SILENCE` replaces the default timeout, but a timeout that the user has set stays.
        if limit(&options) == limit(&ClientOptions::new()) {
            options = options.with_timeout_disabled();
        }
        Ok(HttpClient::new(LimitedService {
            inner: ReqwestConnector::default().connect(&options)?,
            permits: self.0.clone(),
            has_answered: AtomicBool::new(false),
        }))
    }
}

/// An HTTP client that limits concurrent requests, times out silent ones, and buffers small bodies.
#[derive(Debug)]
struct LimitedService {
    inner: HttpClient,
    permits: Arc<Semaphore>,
    /// Whether any request of this client has had a response.
    has_answered: AtomicBool,
}

#[async_trait]
impl HttpService for LimitedService {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        REQUESTS.fetch_add(1, Relaxed);
        let query = request.uri().query().unwrap_or_default();
        // An upload gets no timeout, since the store is silent while it takes in the bytes or joins
        // the parts. It takes no permit either. A request for a token has a body, but is no upload.
        let is_upload = request.method() == http::Method::PUT || query.contains("uploadId=");
        if is_upload && !request.body().is_empty() {
            return self.inner.execute(request).await;
        }
        // The first marker is that of S3's and GCS's listings, and the second that of Azure's.
        let is_listing = query.contains("list-type=2") || query.contains("comp=list");
        let is_head = request.method() == http::Method::HEAD;

        let _permit = self.permits.acquire().await;
        let response = timeout(MAX_SILENCE, self.inner.execute(request)).await;
        let response = response
            .map_err(silence_error)?
            .map_err(|error| self.fail_fast_if_unreachable(error))?;
        self.has_answered.store(true, Relaxed);
        if is_head {
            return Ok(response);
        }

        let (mut head, body) = response.into_parts();
        let len = head.headers.get(CONTENT_LENGTH);
        let len = len.and_then(|len| len.to_str().ok()?.parse::<u64>().ok());
        // A large body is streamed, and its permit is freed as soon as the headers are in.
        if !is_listing && len.is_some_and(|len| len > MAX_BUFFERED_BYTES) {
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

impl LimitedService {
    /// Turns a failure to connect into an error that is not retried, if this client has never had a
    /// response. Such an address is most likely wrong, and is not worth a minute's wait.
    fn fail_fast_if_unreachable(&self, error: HttpError) -> HttpError {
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

fn silence_error(_: tokio::time::error::Elapsed) -> HttpError {
    let message = format!("the store sent nothing for {MAX_SILENCE:?}");
    HttpError::new(HttpErrorKind::Timeout, std::io::Error::other(message))
}

/// Streams `body`, with a timeout for each chunk. Any other failure is reported as an interruption,
/// which `object_store` retries.
fn chunks(body: HttpResponseBody) -> impl Stream<Item = Result<Bytes, HttpError>> + Send + Sync {
    futures::stream::try_unfold(body, |mut body| async {
        let frame = http_body_util::BodyExt::frame(&mut body);
        let frame = timeout(MAX_SILENCE, frame)
            .await
            .map_err(silence_error)?
            .transpose();
        let frame = frame.map_err(|error| HttpError::new(HttpErrorKind::Interrupted, error))?;
        let chunk = frame.map(|frame| frame.into_data().unwrap_or_default());
        BYTES.fetch_add(chunk.as_ref().map_or(0, Bytes::len) as u64, Relaxed);
        Ok(chunk.map(|chunk| (chunk, body)))
    })
    .fuse()
}

/// Puts [`EMPTY_SEGMENT`] into each `//` of the keys in the XML of a listing.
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
        // Matches do not overlap, so `///` needs the second pass.
        true => element.replace("//", &filled).replace("//", &filled),
        false => element.to_owned(),
    };
    xml.split('<')
        .map(fill)
        .collect::<Vec<_>>()
        .join("<")
        .into()
}
