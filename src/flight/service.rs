//! The front door: checks the token of every call, and sends the call to whoever answers it.

use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{Any, Command};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaResult, Ticket,
};
use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::prelude::SessionContext;
use futures::StreamExt;
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::auth::Auth;
use super::connection::Client;
use super::engine::Engine;
use super::handle::Handle;
use super::sql_service::{Statements, flight_info};
use super::{FlightOptions, Replies, Result, catalog, status, wire};

/// Flight SQL over a session's tables, to be mounted with `FlightServiceServer::new`.
///
/// It wraps an implementation of `FlightSqlService`, adding the token check and plain SQL as a
/// ticket or command. Queries run on threads of its own.
pub struct SkylineFlightService {
    auth: Auth,
    statements: Statements,
}

/// What the bytes of a ticket or a command hold.
enum Call {
    PlainSql(Handle),
    Metadata(RecordBatch),
    Statement,
}

impl SkylineFlightService {
    /// The session must have the plugin installed. The service follows its catalog, and takes its
    /// settings as they are now.
    pub fn try_new(
        context: &SessionContext,
        mut options: FlightOptions,
    ) -> datafusion::common::Result<Self> {
        Ok(Self {
            auth: Auth::try_new(options.token.take())?,
            statements: Statements(Engine::try_new(context, options)?),
        })
    }

    fn admit<T>(&self, request: Request<T>) -> Result<Request<T>> {
        self.auth.check(request.metadata()).map(|()| request)
    }

    async fn classify(&self, bytes: &Bytes) -> Result<Call> {
        let message = Any::decode(bytes.clone())
            .ok()
            .filter(|any| any.type_url.starts_with("type.googleapis.com/"));
        let Some(message) = message else {
            let sql = String::from_utf8(bytes.to_vec());
            let sql = sql.map_err(|_| {
                Status::invalid_argument("expected a Flight SQL command, or SQL in UTF-8")
            })?;
            return Ok(Call::PlainSql(Handle::new(sql)));
        };
        let command = Command::try_from(message).map_err(status::invalid)?;
        Ok(catalog::answer(command, &self.statements.0.state)
            .await?
            .map_or(Call::Statement, Call::Metadata))
    }
}

#[tonic::async_trait]
impl FlightService for SkylineFlightService {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Replies<FlightData>;
    type DoPutStream = Replies<PutResult>;
    type DoExchangeStream = Replies<FlightData>;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;

    async fn handshake(
        &self,
        request: Request<Streaming<HandshakeRequest>>,
    ) -> Result<Response<Self::HandshakeStream>> {
        let mut messages = self.admit(request)?.into_inner();
        // Some clients still write after the server has ended the call, and fail if it has.
        let reply = futures::stream::once(async move {
            messages
                .message()
                .await
                .map(|_| HandshakeResponse::default())
        });
        let mut response = Response::new(reply.boxed());
        response
            .metadata_mut()
            .insert("authorization", self.auth.bearer.clone());
        Ok(response)
    }

    async fn get_flight_info(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>> {
        let request = self.admit(request)?;
        let command = request.get_ref().cmd.clone();
        match self.classify(&command).await? {
            Call::PlainSql(handle) => self.statements.describe(handle, request).await,
            Call::Statement => self.statements.get_flight_info(request).await,
            Call::Metadata(batch) => flight_info(
                batch.schema_ref(),
                Some(Ticket::new(command)),
                request.into_inner(),
            )
            .map(Response::new),
        }
    }

    async fn get_schema(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<SchemaResult>> {
        Ok(self
            .get_flight_info(request)
            .await?
            .map(|info| SchemaResult {
                schema: info.schema,
            }))
    }

    async fn do_get(&self, request: Request<Ticket>) -> Result<Response<Self::DoGetStream>> {
        let request = self.admit(request)?;
        match self.classify(&request.get_ref().ticket).await? {
            Call::PlainSql(handle) => Ok(Response::new(
                self.statements.0.execute(handle, Client::of(&request)),
            )),
            Call::Statement => self.statements.do_get(request).await,
            Call::Metadata(batch) => {
                let mut messages = vec![wire::schema_message(batch.schema_ref())];
                messages.extend(wire::messages(batch.schema_ref(), &batch).map_err(status::of)?);
                Ok(Response::new(
                    futures::stream::iter(messages).map(Ok).boxed(),
                ))
            }
        }
    }

    async fn do_put(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoPutStream>> {
        self.statements.do_put(self.admit(request)?).await
    }

    async fn do_action(&self, request: Request<Action>) -> Result<Response<Self::DoActionStream>> {
        self.statements.do_action(self.admit(request)?).await
    }

    async fn list_actions(
        &self,
        request: Request<Empty>,
    ) -> Result<Response<Self::ListActionsStream>> {
        self.statements.list_actions(self.admit(request)?).await
    }

    async fn list_flights(
        &self,
        request: Request<Criteria>,
    ) -> Result<Response<Self::ListFlightsStream>> {
        self.statements.list_flights(self.admit(request)?).await
    }

    async fn poll_flight_info(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<PollInfo>> {
        self.statements.poll_flight_info(self.admit(request)?).await
    }

    async fn do_exchange(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoExchangeStream>> {
        self.statements.do_exchange(self.admit(request)?).await
    }
}
