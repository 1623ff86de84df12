//! Files on web servers, which need not allow `HEAD` or ranges, and whose URLs may have a query.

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

/// Whole files that are kept, from servers that do not send ranges.
const MOST_KEPT: usize = 4;

pub(super) fn open(url: &Url, connector: Connector) -> Result<Arc<dyn ObjectStore>> {
    let builder = HttpBuilder::new()
        .with_url(&url[..Position::BeforePath])
        .with_client_options(ClientOptions::new().with_allow_http(url.scheme() == "http"))
        .with_retry(retry())
        .with_http_connector(WebConnector(connector));
    Ok(Arc::new(builder.build()?))
}

#[derive(Debug)]
struct WebConnector(Connector);

impl HttpConnector for WebConnector {
    fn connect(&self, options: &ClientOptions) -> Result<HttpClient> {
        Ok(HttpClient::new(Service {
            inner: self.0.connect(options)?,
            kept: Mutex::default(),
        }))
    }
}

#[derive(Debug)]
struct Service {
    inner: HttpClient,
    kept: Mutex<Vec<(String, HeaderMap, Bytes)>>,
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // A store's path has no place for a query but the end of the file's name.
        let uri = request.uri().to_string();
        if let Some((path, query)) = uri.split_once("%3F") {
            let query = percent_decode_str(query).decode_utf8_lossy();
            *request.uri_mut() = format!("{path}?{query}").parse().map_err(invalid)?;
        }
        // A URL that is signed for `GET` refuses `HEAD`.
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
                let (head, body) = response.into_parts();
                let whole = body.bytes().await?;
                let mut kept = self.kept.lock();
                kept.insert(0, (uri, head.headers.clone(), whole.clone()));
                kept.truncate(MOST_KEPT);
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

/// What a `Range` header asks of a file with this many bytes.
fn within(header: &str, len: usize) -> Option<std::ops::Range<usize>> {
    let range = match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", last) => len.saturating_sub(last.parse().ok()?)..len,
        (first, "") => first.parse().ok()?..len,
        (first, last) => first.parse().ok()?..len.min(last.parse::<usize>().ok()? + 1),
    };
    (!range.is_empty()).then_some(range)
}
