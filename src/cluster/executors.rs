//! Notices a scheduler that has no executor.
//!
//! No gRPC call tells that. The scheduler's readiness route does, over HTTP on the same port.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use url::{Position, Url};

/// As long as `skyline scheduler` by default waits for a lost executor to come back.
pub(super) const WAIT: Duration = Duration::from_secs(20);
/// The first look comes only after this long, so a short query pays nothing.
const BETWEEN_LOOKS: Duration = Duration::from_secs(1);
const MOST_REPLY_BYTES: u64 = 4096;

/// Ends once the scheduler has had no executor for [`WAIT`]. One that does not say, as behind a
/// proxy with TLS, is never given up.
pub(super) async fn until_missed(scheduler: &str) {
    let mut missed_since = Instant::now();
    loop {
        sleep(BETWEEN_LOOKS).await;
        match timeout(WAIT, count(scheduler)).await {
            Ok(Some(0)) if missed_since.elapsed() >= WAIT => return,
            Ok(Some(0)) => {}
            _ => missed_since = Instant::now(),
        }
    }
}

async fn count(scheduler: &str) -> Option<usize> {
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

/// The status will not do: it compares the count with a least number that may be anything.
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
