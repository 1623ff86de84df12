//! Implements Flight SQL's calls for statements and prepared statements.
//!
//! A query takes two calls. `GetFlightInfo` plans it, and returns its schema and a ticket that
//! holds the statement. `DoGet` plans the ticket's statement again and runs it. The server keeps no
//! plan in between.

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

use super::connection::ClientState;
use super::engine::QueryEngine;
use super::handle::StatementHandle;
use super::{Replies, Result, status, wire};

/// The `FlightSqlService` that `SkylineFlightService` wraps. It does not check the token itself.
pub(super) struct StatementService(pub QueryEngine);

/// Builds the answer to `GetFlightInfo`, with one endpoint if there is a `ticket` and else none.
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

impl StatementService {
    /// Answers `GetFlightInfo` for a statement, with its schema and a ticket for its rows.
    ///
    /// A `SET`, a `CREATE` or a `DROP` takes effect here and gets no endpoint, so a client need not
    /// fetch an empty result.
    pub async fn describe(
        &self,
        handle: StatementHandle,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>> {
        let described = self.0.inspect(handle, ClientState::of(&request), |query| {
            let query = query.bind()?;
            let ticket = TicketStatementQuery {
                statement_handle: query.portable_handle().to_bytes(),
            };
            let ticket = Ticket::new(ticket.as_any().encode_to_vec());
            flight_info(
                &query.schema(),
                (!query.is_change()).then_some(ticket),
                request.into_inner(),
            )
        });
        described.await.map(Response::new)
    }

    /// Carries out a statement without a result, which JDBC sends as an update. Returns 0 as the
    /// number of rows changed, and refuses a query.
    async fn update(&self, handle: StatementHandle, client: ClientState) -> Result<i64> {
        let updated = self
            .0
            .inspect(handle, client, |query| match query.is_change() {
                true => query.bind().map(|_| 0),
                false => Err(Status::invalid_argument(
                    "a query has a result: run it as a query, not as an update",
                )),
            });
        updated.await
    }
}

#[tonic::async_trait]
impl FlightSqlService for StatementService {
    type FlightService = Self;

    async fn get_flight_info_statement(
        &self,
        command: CommandStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>> {
        self.describe(StatementHandle::new(command.query), request)
            .await
    }

    async fn get_flight_info_prepared_statement(
        &self,
        command: CommandPreparedStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>> {
        self.describe(
            StatementHandle::from_bytes(command.prepared_statement_handle)?,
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
            StatementHandle::from_bytes(ticket.statement_handle)?,
            ClientState::of(&request),
        )))
    }

    async fn do_put_statement_update(
        &self,
        command: CommandStatementUpdate,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<i64> {
        self.update(
            StatementHandle::new(command.query),
            ClientState::of(&request),
        )
        .await
    }

    async fn do_put_prepared_statement_update(
        &self,
        command: CommandPreparedStatementUpdate,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<i64> {
        self.update(
            StatementHandle::from_bytes(command.prepared_statement_handle)?,
            ClientState::of(&request),
        )
        .await
    }

    /// Binds parameter values, and returns a new handle that contains them.
    async fn do_put_prepared_statement_query(
        &self,
        command: CommandPreparedStatementQuery,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<DoPutPreparedStatementResult> {
        let handle = StatementHandle::from_bytes(command.prepared_statement_handle)?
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
        let handle = StatementHandle::new(command.query);
        let prepared_statement_handle = handle.to_bytes();
        let prepared = self.0.inspect(handle, ClientState::of(&request), |query| {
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

    /// Does nothing, because a prepared statement lives wholly in its handle.
    async fn do_action_close_prepared_statement(
        &self,
        _: ActionClosePreparedStatementRequest,
        _: Request<Action>,
    ) -> Result<()> {
        Ok(())
    }

    /// Does nothing, because `server_info` has all the answers to `GetSqlInfo`.
    async fn register_sql_info(&self, _: i32, _: &SqlInfo) {}
}
