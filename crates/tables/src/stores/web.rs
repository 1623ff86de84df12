//! Opens files on web servers, which need not allow `HEAD` or ranges, and whose URLs may have a
//! query.
//!
//! `object_store`'s HTTP store expects all of these to be otherwise, so [`WebService`] rewrites its
//! requests and their responses.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use object_store::http::HttpBuilder;
use object_store::{ClientOptions, ObjectStore, Result};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use super::client::{Connector, retry};

/// The number of whole files that are kept in memory for each server that does not send ranges.
const MAX_KEPT: usize = 4;

/// Builds the store for the host of `url`.
pub(super) fn open(url: &Url, connector: Connector) -> Result<Arc<dyn ObjectStore>> {
    let builder = HttpBuilder::new()
        .with_url(&url[..Position::BeforePath])
        .with_client_options(ClientOptions::new().with_allow_http(url.scheme() == "http"))
        .with_retry(retry())
        .with_http_connector(WebConnector(connector));
    Ok(Arc::new(builder.build()?))
}

/// A connector that puts a [`WebService`] in front of each client.
#[derive(Debug)]
struct WebConnector(Connector);

impl HttpConnector for WebConnector {
    fn connect(&self, options: &ClientOptions) -> Result<HttpClient> {
        Ok(HttpClient::new(WebService {
            inner: self.0.connect(options)?,
            kept: Mutex::default(),
        }))
    }
}

/// An HTTP client that emulates `HEAD` and range requests with whatever a server answers to `GET`.
#[derive(Debug)]
struct WebService {
    inner: HttpClient,
    /// The URL, headers and body of each file that came whole when a range was asked for, newest
    /// first.
    kept: Mutex<Vec<(String, HeaderMap, Bytes)>>,
}

#[async_trait]
impl HttpService for WebService {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // A store's path has no place for a query, so `Address` put it at the end of the file's
        // name. Here it becomes a query again.
        let uri = request.uri().to_string();
        if let Some((path, query)) = uri.split_once("%3F") {
            let query = percent_decode_str(query).decode_utf8_lossy();
            *request.uri_mut() = format!("{path}?{query}").parse().map_err(invalid)?;
        }
        // A URL that is signed for `GET` refuses `HEAD`, so one byte is fetched instead. A `HEAD`
        // asks for the file's current state, so it also drops any copy that was kept.
        let is_head = request.method() == Method::HEAD;
        if is_head {
            *request.method_mut() = Method::GET;
            (request.headers_mut()).insert(RANGE, HeaderValue::from_static("bytes=0-0"));
            self.kept.lock().retain(|kept| kept.0 != uri);
        }
        let range = request.headers().get(RANGE).cloned();

        let kept = self.kept.lock().iter().find(|kept| kept.0 == uri).cloned();
        let (mut headers, whole) = match kept {
            Some((_, headers, whole)) => (headers, whole),
            None => {
                let mut response = self.inner.execute(request).await?;
                // The size of the file is the last number in `Content-Range: bytes 0-0/1234`.
                if is_head && response.status() == StatusCode::PARTIAL_CONTENT {
                    let range = response.headers().get(CONTENT_RANGE);
                    let size = range.and_then(|range| range.to_str().ok()?.rsplit('/').next());
                    let size = size.unwrap_or_default().parse().map_err(invalid)?;
                    response.headers_mut().insert(CONTENT_LENGTH, size);
                    return Ok(response);
                }
                if range.is_none() || response.status() != StatusCode::OK {
                    return Ok(response);
                }
                // The server ignored the range and sent the whole file, which is kept for the
                // ranges that will be asked for next.
                let (head, body) = response.into_parts();
                let whole = body.bytes().await?;
                let mut kept = self.kept.lock();
                kept.insert(0, (uri, head.headers.clone(), whole.clone()));
                kept.truncate(MAX_KEPT);
                (head.headers, whole)
            }
        };

        let range = range.filter(|_| !is_head);
        let (status, body) = match range.and_then(|range| within(range.to_str().ok()?, whole.len()))
        {
            Some(range) => {
                let place = format!("bytes {}-{}/{}", range.start, range.end - 1, whole.len());
                headers.insert(CONTENT_RANGE, place.parse().map_err(invalid)?);
                (StatusCode::PARTIAL_CONTENT, whole.slice(range))
            }
            None => (StatusCode::OK, whole),
        };
        headers.insert(CONTENT_LENGTH, body.len().into());
        let mut response = HttpResponse::new(body.into());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }
}

fn invalid(error: impl std::error::Error + Send + Sync + 'static) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, error)
}

/// Returns the bytes that a `Range` header asks of a file of `len` bytes, or `None` if the header
/// is invalid or the range is empty.
fn within(header: &str, len: usize) -> Option<std::ops::Range<usize>> {
    let range = match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", last) => len.saturating_sub(last.parse().ok()?)..len,
        (first, "") => first.parse().ok()?..len,
        (first, last) => first.parse().ok()?..len.min(last.parse::<usize>().ok()? + 1),
    };
    (!range.is_empty()).then_some(range)
}
