//! The gRPC service, where every call arrives. It checks the token, and passes the call to
//! `catalog`, `session`, `sql_service` or `engine`.

use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{Any, Command};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaResult, Ticket,
};
use bytes::Bytes;
use datafusion::prelude::SessionContext;
use futures::StreamExt;
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::auth::Auth;
use super::connection::ClientState;
use super::engine::QueryEngine;
use super::handle::StatementHandle;
use super::sql_service::{StatementService, flight_info};
use super::{FlightOptions, Replies, Result, catalog, session, status, wire};

/// The name and description of each action that the service carries out. The `ListActions` of
/// `arrow-flight` would also list actions that are refused.
const ACTIONS: [(&str, &str); 5] = [
    ("CreatePreparedStatement", "Prepares a query or a SET"),
    ("ClosePreparedStatement", "Closes a prepared statement"),
    (session::SET_OPTIONS, "Sets the client's options"),
    (session::GET_OPTIONS, "Gives the client's options"),
    (session::CLOSE, "Drops the client's options and last report"),
];

/// A Flight SQL service over a session's tables, to be mounted with `FlightServiceServer::new`.
///
/// It wraps an implementation of `FlightSqlService`, and adds the token check, session options, and
/// plain SQL as a ticket or command. Queries run on the service's own threads.
pub struct SkylineFlightService {
    auth: Auth,
    statements: StatementService,
}

/// The decoded bytes of a ticket, or of a descriptor's command.
enum Payload {
    /// SQL text, as a plain Flight client sends it.
    PlainSql(StatementHandle),
    /// A protobuf message of the Flight SQL protocol.
    Command(Command),
}

impl SkylineFlightService {
    /// Creates a service over `context`, which must have the plugin installed. The service sees
    /// later changes to the session's catalog, but takes its settings as they are now.
    pub fn try_new(
        context: &SessionContext,
        mut options: FlightOptions,
    ) -> datafusion::common::Result<Self> {
        Ok(Self {
            auth: Auth::try_new(options.token.take())?,
            statements: StatementService(QueryEngine::try_new(context, options)?),
        })
    }

    /// Returns `request` if it has the token. Every method of the service must call this first.
    fn authenticate<T>(&self, request: Request<T>) -> Result<Request<T>> {
        self.auth.check(request.metadata()).map(|()| request)
    }

    fn engine(&self) -> &QueryEngine {
        &self.statements.0
    }
}

impl Payload {
    /// Decodes `bytes` as a Flight SQL command, or else takes them as SQL text.
    fn of(bytes: &Bytes) -> Result<Self> {
        // Text may happen to decode as protobuf, so only a message with a real type URL counts.
        let message = Any::decode(bytes.clone())
            .ok()
            .filter(|any| any.type_url.starts_with("type.googleapis.com/"));
        let Some(message) = message else {
            let sql = String::from_utf8(bytes.to_vec());
            let sql = sql.map_err(|_| {
                Status::invalid_argument("expected a Flight SQL command, or SQL in UTF-8")
            })?;
            return Ok(Self::PlainSql(StatementHandle::new(sql)));
        };
        Command::try_from(message)
            .map(Self::Command)
            .map_err(status::invalid)
    }
}

fn replies<T: Send + 'static>(all: Vec<T>) -> Replies<T> {
    futures::stream::iter(all).map(Ok).boxed()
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
        let mut messages = self.authenticate(request)?.into_inner();
        // The reply waits for the client's first message. Some clients write theirs late, and fail
        // if the server has ended the call by then.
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
        let request = self.authenticate(request)?;
        let bytes = request.get_ref().cmd.clone();
        let command = match Payload::of(&bytes)? {
            Payload::PlainSql(handle) => return self.statements.describe(handle, request).await,
            Payload::Command(command) => command,
        };
        let Some(schema) = catalog::schema(command, self.engine()).await? else {
            return self.statements.get_flight_info(request).await;
        };
        // A metadata command serves as its own ticket, and `do_get` answers it.
        flight_info(&schema, Some(Ticket::new(bytes)), request.into_inner()).map(Response::new)
    }

    /// Returns the schema of a result. Unlike `get_flight_info`, this carries out no `SET` and
    /// needs no parameter values.
    async fn get_schema(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<SchemaResult>> {
        let request = self.authenticate(request)?;
        let handle = match Payload::of(&request.get_ref().cmd)? {
            Payload::PlainSql(handle) => handle,
            Payload::Command(Command::CommandStatementQuery(command)) => {
                StatementHandle::new(command.query)
            }
            Payload::Command(Command::CommandPreparedStatementQuery(command)) => {
                StatementHandle::from_bytes(command.prepared_statement_handle)?
            }
            Payload::Command(_) => {
                let info = self.get_flight_info(request).await?;
                return Ok(info.map(|FlightInfo { schema, .. }| SchemaResult { schema }));
            }
        };
        let expected = self
            .engine()
            .inspect(handle, ClientState::of(&request), |query| {
                query.expected_schema()
            });
        let schema = wire::schema_bytes(&*expected.await?).map_err(status::of)?;
        Ok(Response::new(SchemaResult { schema }))
    }

    async fn do_get(&self, request: Request<Ticket>) -> Result<Response<Self::DoGetStream>> {
        let request = self.authenticate(request)?;
        let command = match Payload::of(&request.get_ref().ticket)? {
            Payload::PlainSql(handle) => {
                let messages = self.engine().execute(handle, ClientState::of(&request));
                return Ok(Response::new(messages));
            }
            Payload::Command(command) => command,
        };
        let client = ClientState::of(&request);
        let Some(batch) = catalog::answer(command, self.engine(), &client).await? else {
            return self.statements.do_get(request).await;
        };
        let mut messages = vec![wire::schema_message(batch.schema_ref())];
        messages.extend(wire::messages(batch.schema_ref(), &batch).map_err(status::of)?);
        Ok(Response::new(replies(messages)))
    }

    async fn do_put(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoPutStream>> {
        self.statements.do_put(self.authenticate(request)?).await
    }

    async fn do_action(&self, request: Request<Action>) -> Result<Response<Self::DoActionStream>> {
        let request = self.authenticate(request)?;
        let (client, state) = (ClientState::of(&request), &self.engine().state);
        let Action { r#type, body } = request.get_ref();
        let response = match r#type.as_str() {
            session::SET_OPTIONS => session::set_options(body.clone(), &client, state)?,
            session::GET_OPTIONS => session::get_options(&client, state)?,
            session::CLOSE => session::close(&client),
            _ => return self.statements.do_action(request).await,
        };
        Ok(response.map(|body| replies(vec![arrow_flight::Result::new(body)])))
    }

    async fn list_actions(
        &self,
        request: Request<Empty>,
    ) -> Result<Response<Self::ListActionsStream>> {
        self.authenticate(request)?;
        let actions = ACTIONS.map(|(name, description)| ActionType {
            r#type: name.into(),
            description: description.into(),
        });
        Ok(Response::new(replies(actions.into())))
    }

    async fn list_flights(
        &self,
        request: Request<Criteria>,
    ) -> Result<Response<Self::ListFlightsStream>> {
        self.statements
            .list_flights(self.authenticate(request)?)
            .await
    }

    async fn poll_flight_info(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<PollInfo>> {
        self.statements
            .poll_flight_info(self.authenticate(request)?)
            .await
    }

    async fn do_exchange(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoExchangeStream>> {
        self.statements
            .do_exchange(self.authenticate(request)?)
            .await
    }
}
