//! Passes each Flight call to the service of the latest reload, and tracks the results that are
//! still being sent, so that the server can drain.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow_flight::flight_service_server::FlightServiceServer;
use bytes::Bytes;
use http_body_util::BodyExt;
use parking_lot::RwLock;
use tokio::sync::watch;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::server::NamedService;

use crate::flight::SkylineFlightService;

/// The Flight service as tonic sees it. Clones share their state.
#[derive(Clone)]
pub(super) struct FlightRouter {
    current: Arc<RwLock<Arc<SkylineFlightService>>>,
    /// Whether the server is draining. Each result holds receivers of this channel until it has
    /// been sent, so the channel is closed whenever no query is running.
    is_draining: watch::Sender<bool>,
}

impl FlightRouter {
    pub fn new(service: SkylineFlightService) -> Self {
        Self {
            current: Arc::new(RwLock::new(Arc::new(service))),
            is_draining: watch::Sender::new(false),
        }
    }

    pub fn current(&self) -> Arc<SkylineFlightService> {
        self.current.read().clone()
    }

    /// Passes all later calls to `service`. Those under way finish with the one before.
    pub fn replace(&self, service: SkylineFlightService) {
        *self.current.write() = Arc::new(service);
    }

    /// Refuses all new queries.
    pub fn start_draining(&self) {
        self.is_draining.send_replace(true);
    }

    /// Waits until every running query has been sent or cancelled.
    pub async fn drained(&self) {
        self.is_draining.closed().await;
    }
}

impl NamedService for FlightRouter {
    const NAME: &'static str = <FlightServiceServer<SkylineFlightService> as NamedService>::NAME;
}

impl Service<Request<Body>> for FlightRouter {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let is_method = |name| request.uri().path().ends_with(name);
        // Actions are answered to the end, since a client closes its statement with one.
        let (is_action, is_result) = (is_method("/DoAction"), is_method("/DoGet"));
        if *self.is_draining.borrow() && !is_action {
            return Box::pin(std::future::ready(Ok(refusal())));
        }
        let response = FlightServiceServer::from_arc(self.current()).call(request);
        if !is_result {
            return response;
        }
        let is_draining = self.is_draining.clone();
        Box::pin(async move {
            // A call counts as a query only once it is answered, and so has a token and a ticket.
            let response = response.await?;
            let sending = is_draining.subscribe();
            if *sending.borrow() {
                return Ok(refusal());
            }
            Ok(response.map(|body| holding(body, sending)))
        })
    }
}

fn refusal() -> Response<Body> {
    Status::unavailable("the server is shutting down: try again").into_http()
}

/// Makes `body`, and each piece of data that it yields, hold a clone of `sending`.
///
/// The end of the body is not the end of the result. HTTP/2 takes the last message at once, and
/// keeps it for as long as a slow client has no room for it.
fn holding(body: Body, sending: watch::Receiver<bool>) -> Body {
    Body::new(body.map_frame(move |frame| {
        let _sending = sending.clone();
        frame.map_data(|bytes| Bytes::from_owner(UnsentBytes { bytes, _sending }))
    }))
}

/// A piece of a result. It is dropped once it has been written to the socket.
struct UnsentBytes {
    bytes: Bytes,
    _sending: watch::Receiver<bool>,
}

impl AsRef<[u8]> for UnsentBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
