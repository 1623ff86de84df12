//! Notices a scheduler that has no executor, on which Ballista would let a query wait for ever.
//!
//! No gRPC call tells how many executors there are. The scheduler's readiness route, `/readyz`,
//! does so over plain HTTP on the same port.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use url::{Position, Url};

/// How long a query waits on a scheduler without executors. It equals the default time for which
/// `skyline scheduler` waits for a lost executor to come back.
pub(super) const MOST_WAIT: Duration = Duration::from_secs(20);
/// The time between two requests to the scheduler. The first comes only after this long, so a short
/// query pays nothing.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MOST_REPLY_BYTES: u64 = 4096;

/// Completes once the scheduler has had no executor for [`MOST_WAIT`]. Never completes for a
/// scheduler that does not tell its count, as behind a proxy with TLS.
pub(super) async fn until_none_for_too_long(scheduler: &str) {
    let mut missed_since = Instant::now();
    loop {
        sleep(POLL_INTERVAL).await;
        match timeout(MOST_WAIT, executor_count(scheduler)).await {
            Ok(Some(0)) if missed_since.elapsed() >= MOST_WAIT => return,
            Ok(Some(0)) => {}
            _ => missed_since = Instant::now(),
        }
    }
}

/// Asks the scheduler how many executors it has. Returns `None` if it cannot be asked, or its reply
/// has no count.
async fn executor_count(scheduler: &str) -> Option<usize> {
    let url = Url::parse(scheduler)
        .ok()
        .filter(|url| url.scheme() == "http")?;
    let host = &url[Position::BeforeHost..Position::AfterHost];
    let address = format!("{host}:{}", url.port_or_known_default()?);
    let mut stream = TcpStream::connect(&address).await.ok()?;
    let request = format!("GET /readyz HTTP/1.0\r\nHost: {address}\r\n\r\n");
    stream.write_all(request.as_bytes()).await.ok()?;
    let mut reply = String::new();
    stream
        .take(MOST_REPLY_BYTES)
        .read_to_string(&mut reply)
        .await
        .ok()?;
    count_in(&reply)
}

/// Reads the count from an HTTP reply whose body is like `not ready: 0/1 executors registered`.
///
/// The reply's status is of no use: it compares the count with a configured minimum, which may be
/// anything.
fn count_in(reply: &str) -> Option<usize> {
    let (_, body) = reply.split_once("\r\n\r\n")?;
    let (_, rest) = body.split_once("ready: ")?;
    rest.split([' ', '/']).next()?.parse().ok()
}

#[test]
fn the_count_is_read_whether_or_not_it_is_enough() {
    for (body, expected) in [
        ("not ready: 0/1 executors registered\n", Some(0)),
        ("not ready: 2/5 executors registered\n", Some(2)),
        ("ready: 0 executors registered\n", Some(0)),
        ("ready: 10 executors registered\n", Some(10)),
        ("no such page", None),
    ] {
        assert_eq!(
            count_in(&format!("HTTP/1.0 200 OK\r\n\r\n{body}")),
            expected
        );
    }
}
