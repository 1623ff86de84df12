//! The front door: checks the token of every call, and sends the call to whoever answers it.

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
use super::connection::Client;
use super::engine::Engine;
use super::handle::Handle;
use super::sql_service::{Statements, flight_info};
use super::{FlightOptions, Replies, Result, catalog, session, status, wire};

/// The actions that the service carries out. The wrapped implementation would list others too.
const ACTIONS: [(&str, &str); 5] = [
    ("CreatePreparedStatement", "Prepares a query or a SET"),
    ("ClosePreparedStatement", "Closes a prepared statement"),
    (session::SET_OPTIONS, "Sets the client's options"),
    (session::GET_OPTIONS, "Gives the client's options"),
    (session::CLOSE, "Drops the client's options and last report"),
];

/// Flight SQL over a session's tables, to be mounted with `FlightServiceServer::new`.
///
/// It wraps an implementation of `FlightSqlService`, adding the token check, session options, and
/// plain SQL as a ticket or command. Queries run on threads of its own.
pub struct SkylineFlightService {
    auth: Auth,
    statements: Statements,
}

/// What the bytes of a ticket or a command hold.
enum Call {
    PlainSql(Handle),
    Command(Command),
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

    fn engine(&self) -> &Engine {
        &self.statements.0
    }
}

impl Call {
    fn of(bytes: &Bytes) -> Result<Self> {
        let message = Any::decode(bytes.clone())
            .ok()
            .filter(|any| any.type_url.starts_with("type.googleapis.com/"));
        let Some(message) = message else {
            let sql = String::from_utf8(bytes.to_vec());
            let sql = sql.map_err(|_| {
                Status::invalid_argument("expected a Flight SQL command, or SQL in UTF-8")
            })?;
            return Ok(Self::PlainSql(Handle::new(sql)));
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
        let bytes = request.get_ref().cmd.clone();
        let command = match Call::of(&bytes)? {
            Call::PlainSql(handle) => return self.statements.describe(handle, request).await,
            Call::Command(command) => command,
        };
        let Some(schema) = catalog::schema(command, self.engine()).await? else {
            return self.statements.get_flight_info(request).await;
        };
        flight_info(&schema, Some(Ticket::new(bytes)), request.into_inner()).map(Response::new)
    }

    /// Unlike `get_flight_info`, this carries out no `SET` and needs no parameters.
    async fn get_schema(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<SchemaResult>> {
        let request = self.admit(request)?;
        let handle = match Call::of(&request.get_ref().cmd)? {
            Call::PlainSql(handle) => handle,
            Call::Command(Command::CommandStatementQuery(command)) => Handle::new(command.query),
            Call::Command(Command::CommandPreparedStatementQuery(command)) => {
                Handle::from_bytes(command.prepared_statement_handle)?
            }
            Call::Command(_) => {
                let info = self.get_flight_info(request).await?;
                return Ok(info.map(|FlightInfo { schema, .. }| SchemaResult { schema }));
            }
        };
        let expected = self
            .engine()
            .inspect(handle, Client::of(&request), |query| {
                query.expected_schema()
            });
        let schema = wire::schema_bytes(&*expected.await?).map_err(status::of)?;
        Ok(Response::new(SchemaResult { schema }))
    }

    async fn do_get(&self, request: Request<Ticket>) -> Result<Response<Self::DoGetStream>> {
        let request = self.admit(request)?;
        let command = match Call::of(&request.get_ref().ticket)? {
            Call::PlainSql(handle) => {
                let messages = self.engine().execute(handle, Client::of(&request));
                return Ok(Response::new(messages));
            }
            Call::Command(command) => command,
        };
        let Some(batch) = catalog::answer(command, self.engine()).await? else {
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
        self.statements.do_put(self.admit(request)?).await
    }

    async fn do_action(&self, request: Request<Action>) -> Result<Response<Self::DoActionStream>> {
        let request = self.admit(request)?;
        let (client, state) = (Client::of(&request), &self.engine().state);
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
        self.admit(request)?;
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
