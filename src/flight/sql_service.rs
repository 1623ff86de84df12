//! Flight SQL's statements and prepared statements.

use arrow_flight::sql::server::{FlightSqlService, PeekableFlightDataStream};
use arrow_flight::sql::{
    ActionClosePreparedStatementRequest, ActionCreatePreparedStatementRequest,
    ActionCreatePreparedStatementResult, CommandPreparedStatementQuery,
    CommandPreparedStatementUpdate, CommandStatementQuery, CommandStatementUpdate,
    DoPutPreparedStatementResult, ProstMessageExt, SqlInfo, TicketStatementQuery,
};
use arrow_flight::{Action, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, Ticket};
use datafusion::arrow::datatypes::Schema;
use prost::Message;
use tonic::{Request, Response, Status};

use super::connection::Client;
use super::engine::Engine;
use super::handle::Handle;
use super::{Replies, Result, status, wire};

pub(super) struct Statements(pub Engine);

pub(super) fn flight_info(
    schema: &Schema,
    ticket: Option<Ticket>,
    descriptor: FlightDescriptor,
) -> Result<FlightInfo> {
    let mut info = FlightInfo::new()
        .try_with_schema(schema)
        .map_err(status::of)?;
    info.endpoint
        .extend(ticket.map(|ticket| FlightEndpoint::new().with_ticket(ticket)));
    Ok(info.with_descriptor(descriptor).with_ordered(true))
}

impl Statements {
    /// A `SET` takes effect here, and has no endpoint: a client need not fetch an empty result.
    pub async fn describe(
        &self,
        handle: Handle,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>> {
        let described = self.0.inspect(handle, Client::of(&request), |query| {
            let query = query.bind()?;
            let ticket = TicketStatementQuery {
                statement_handle: query.pinned().to_bytes(),
            };
            let ticket = Ticket::new(ticket.as_any().encode_to_vec());
            flight_info(
                &query.schema(),
                (!query.is_setting()).then_some(ticket),
                request.into_inner(),
            )
        });
        described.await.map(Response::new)
    }

    /// JDBC sends a statement without a result this way.
    async fn update(&self, handle: Handle, client: Client) -> Result<i64> {
        let updated = self
            .0
            .inspect(handle, client, |query| match query.is_setting() {
                true => query.bind().map(|_| 0),
                false => Err(Status::invalid_argument(
                    "a query has a result: run it as a query, not as an update",
                )),
            });
        updated.await
    }
}

#[tonic::async_trait]
impl FlightSqlService for Statements {
    type FlightService = Self;

    async fn get_flight_info_statement(
        &self,
        command: CommandStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>> {
        self.describe(Handle::new(command.query), request).await
    }

    async fn get_flight_info_prepared_statement(
        &self,
        command: CommandPreparedStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>> {
        self.describe(
            Handle::from_bytes(command.prepared_statement_handle)?,
            request,
        )
        .await
    }

    async fn do_get_statement(
        &self,
        ticket: TicketStatementQuery,
        request: Request<Ticket>,
    ) -> Result<Response<Replies<FlightData>>> {
        Ok(Response::new(self.0.execute(
            Handle::from_bytes(ticket.statement_handle)?,
            Client::of(&request),
        )))
    }

    async fn do_put_statement_update(
        &self,
        command: CommandStatementUpdate,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<i64> {
        self.update(Handle::new(command.query), Client::of(&request))
            .await
    }

    async fn do_put_prepared_statement_update(
        &self,
        command: CommandPreparedStatementUpdate,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<i64> {
        self.update(
            Handle::from_bytes(command.prepared_statement_handle)?,
            Client::of(&request),
        )
        .await
    }

    async fn do_put_prepared_statement_query(
        &self,
        command: CommandPreparedStatementQuery,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<DoPutPreparedStatementResult> {
        let handle = Handle::from_bytes(command.prepared_statement_handle)?
            .bind(request.into_inner())
            .await?;
        Ok(DoPutPreparedStatementResult {
            prepared_statement_handle: Some(handle.to_bytes()),
        })
    }

    async fn do_action_create_prepared_statement(
        &self,
        command: ActionCreatePreparedStatementRequest,
        request: Request<Action>,
    ) -> Result<ActionCreatePreparedStatementResult> {
        let handle = Handle::new(command.query);
        let prepared_statement_handle = handle.to_bytes();
        let prepared = self.0.inspect(handle, Client::of(&request), |query| {
            Ok(ActionCreatePreparedStatementResult {
                prepared_statement_handle,
                dataset_schema: wire::schema_bytes(&*query.expected_schema()?)
                    .map_err(status::of)?,
                parameter_schema: wire::schema_bytes(&query.parameter_schema()?)
                    .map_err(status::of)?,
            })
        });
        prepared.await
    }

    /// There is nothing to free: a handle holds its statement.
    async fn do_action_close_prepared_statement(
        &self,
        _: ActionClosePreparedStatementRequest,
        _: Request<Action>,
    ) -> Result<()> {
        Ok(())
    }

    /// `server_info` has the fixed answers.
    async fn register_sql_info(&self, _: i32, _: &SqlInfo) {}
}
