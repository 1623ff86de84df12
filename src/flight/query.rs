//! Plans, describes and runs one statement of one client, on its own copy of the session's state.

use std::sync::Arc;

use arrow_flight::FlightData;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use tokio::sync::mpsc::Sender;
use tonic::Status;

use super::connection::ClientState;
use super::handle::StatementHandle;
use super::policy::{self, PermittedStatement};
use super::{Result, columns, parameters, settings, status, wire};
use crate::physical::ReportLog;

/// A client's statement that has been checked and planned, but not yet run.
pub(super) struct ClientQuery {
    /// A copy of the server's session, with the client's settings applied.
    state: SessionState,
    statement: PermittedStatement,
    client: ClientState,
    /// The reports of the skylines that this statement computes.
    reports: Arc<ReportLog>,
    handle: StatementHandle,
}

impl ClientQuery {
    /// Applies the client's settings to `state`, and then checks and plans the handle's statement.
    /// Settings in the handle override those of the client.
    pub async fn plan(
        mut state: SessionState,
        handle: StatementHandle,
        client: ClientState,
        most_bytes: usize,
    ) -> Result<Self> {
        let reports = Arc::new(ReportLog::ending_in(client.last_report.clone()));
        state.config_mut().set_extension(reports.clone());
        for (name, value) in client.current_settings().iter().chain(&handle.settings) {
            settings::apply(&mut state, name, value)?;
        }
        state.mark_start_execution();
        Ok(Self {
            statement: policy::plan(&handle.sql, &state, most_bytes).await?,
            state,
            client,
            reports,
            handle,
        })
    }

    /// Returns whether the statement is a `SET` or a `RESET`.
    pub fn is_setting(&self) -> bool {
        matches!(self.statement, PermittedStatement::Set(..))
    }

    /// Returns the handle for a ticket. It includes the client's settings, catalog and schema, so
    /// that the statement means the same on another connection.
    pub fn portable_handle(&self) -> StatementHandle {
        let mut handle = self.handle.clone();
        handle.settings = self.client.current_settings();
        handle
            .settings
            .extend(settings::catalog_and_schema(&self.state));
        handle
    }

    /// Carries out a `SET`, or replaces a query's placeholders with the handle's parameter values.
    pub fn bind(mut self) -> Result<Self> {
        match self.statement {
            PermittedStatement::Set(ref name, ref value) => {
                // Applying the value validates it before the connection keeps it.
                settings::apply(&mut self.state, name, value)?;
                if !self.client.keep(name, Some(value.clone())) {
                    return Err(Status::failed_precondition(format!(
                        "this server keeps no settings: send the header {} with each call",
                        settings::header(name)
                    )));
                }
            }
            PermittedStatement::Query(plan) => {
                let bound = plan.with_param_values(self.handle.parameters()?);
                self.statement = PermittedStatement::Query(bound.map_err(status::invalid)?);
            }
        }
        Ok(self)
    }

    /// Returns the schema of the result. Call [`Self::bind`] first, since parameters affect types.
    pub fn schema(&self) -> SchemaRef {
        match &self.statement {
            PermittedStatement::Query(plan) => self.schema_of(plan),
            PermittedStatement::Set(..) => Arc::new(Schema::empty()),
        }
    }

    /// Returns the schema to expect of the result, without carrying out a `SET`. A parameter that
    /// has no value yet counts as a NULL of the type that the server asks for.
    pub fn expected_schema(&self) -> Result<SchemaRef> {
        let PermittedStatement::Query(plan) = &self.statement else {
            return Ok(self.schema());
        };
        let mut values = self.handle.parameters()?;
        for field in self.parameter_schema()?.fields().iter().skip(values.len()) {
            values.push(ScalarValue::try_from(field.data_type()).unwrap_or(ScalarValue::Null));
        }
        let bound = plan.clone().with_param_values(values);
        Ok(self.schema_of(bound.as_ref().unwrap_or(plan)))
    }

    /// Returns a field for each parameter, with the type that the client should send.
    pub fn parameter_schema(&self) -> Result<Schema> {
        match &self.statement {
            PermittedStatement::Query(plan)
                if plan.get_parameter_names().is_ok_and(|all| !all.is_empty()) =>
            {
                parameters::schema(&self.analyzed(plan)).map_err(status::of)
            }
            _ => Ok(Schema::empty()),
        }
    }

    fn schema_of(&self, plan: &LogicalPlan) -> SchemaRef {
        columns::of_query(&self.analyzed(plan), &self.state)
    }

    /// Returns `plan` after analysis, which makes its types final, as for the columns of a `UNION`.
    ///
    /// If analysis fails, the plan is returned as it is. It can fail for want of parameter values,
    /// and any other failure occurs again when the query runs.
    fn analyzed(&self, plan: &LogicalPlan) -> LogicalPlan {
        let (analyzer, options) = (self.state.analyzer(), self.state.config_options());
        let analyzed = analyzer.execute_and_check(plan.clone(), options, |_, _| {});
        analyzed.unwrap_or_else(|_| plan.clone())
    }

    /// Runs the query and sends its schema and rows. If it computed any skyline, a last, empty
    /// batch has the reports in its metadata, as a JSON array. Returns the number of rows sent.
    pub async fn send(self, messages: Sender<FlightData>) -> Result<usize> {
        let send = async |message| {
            messages
                .send(message)
                .await
                .map_err(|_| Status::cancelled("the client has gone"))
        };
        let schema = self.schema();
        let PermittedStatement::Query(plan) = self.statement else {
            return send(wire::schema_message(&schema)).await.map(|()| 0);
        };
        let mut batches = DataFrame::new(self.state, plan)
            .execute_stream()
            .await
            .map_err(status::of)?;
        send(wire::schema_message(&schema)).await?;
        let mut rows = 0;
        while let Some(batch) = batches.try_next().await.map_err(status::of)? {
            rows += batch.num_rows();
            for message in wire::messages(&schema, &batch).map_err(status::of)? {
                send(message).await?;
            }
        }
        drop(batches);
        let reports: Vec<_> = self
            .reports
            .take()
            .iter()
            .map(|report| report.to_json())
            .collect();
        if !reports.is_empty() {
            for message in wire::messages(&schema, &RecordBatch::new_empty(schema.clone()))
                .map_err(status::of)?
            {
                send(message.with_app_metadata(format!("[{}]", reports.join(",")))).await?;
            }
        }
        Ok(rows)
    }
}
