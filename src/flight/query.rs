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

use super::client_catalog::ClientCatalog;
use super::connection::ClientState;
use super::handle::StatementHandle;
use super::policy::{self, Change, PermittedStatement};
use super::views::{View, Views};
use super::wire::TypeSet;
use super::{Result, columns, parameters, settings, status, wire};
use crate::physical::ReportLog;

/// A client's statement that has been checked and planned, but not yet run.
pub(super) struct ClientQuery {
    /// A copy of the server's session, with the client's settings and temporary views.
    state: SessionState,
    statement: PermittedStatement,
    /// The names that `$1`, `$2` and so on stand for, if the parameters have names.
    parameter_names: Vec<String>,
    /// The temporary views that the statement reads.
    views: Vec<View>,
    client: ClientState,
    /// The reports of the skylines that this statement computes.
    reports: Arc<ReportLog>,
    handle: StatementHandle,
}

impl ClientQuery {
    /// Applies the client's settings to `state`, and then checks and plans the handle's statement.
    /// Settings and views in the handle override those of the client.
    pub async fn plan(
        mut state: SessionState,
        handle: StatementHandle,
        client: ClientState,
        most_bytes: usize,
    ) -> Result<Self> {
        let views = handle.views.iter().map(|view| &view.sql);
        if views.chain([&handle.sql]).any(|sql| sql.len() > most_bytes) {
            return Err(status::invalid(format!(
                "the statement is too long: the limit is {most_bytes} bytes"
            )));
        }
        let reports = Arc::new(ReportLog::ending_in(client.last_report.clone()));
        state.config_mut().set_extension(reports.clone());
        for (name, value) in client.current_settings().iter().chain(&handle.settings) {
            settings::apply(&mut state, name, value)?;
        }
        state.mark_start_execution();
        let views = Views::of(&client).with_those_of_ticket(&handle.views)?;
        let catalog = ClientCatalog::new(state, views);
        let state = catalog.state();
        let planned = policy::plan(&handle.sql, &state, &catalog).await?;
        Ok(Self {
            statement: planned.statement,
            parameter_names: planned.parameter_names,
            views: planned.views,
            state,
            client,
            reports,
            handle,
        })
    }

    /// Returns whether the statement changes the client's settings or views, and so has no result.
    pub fn is_change(&self) -> bool {
        matches!(self.statement, PermittedStatement::Change(_))
    }

    /// Returns the handle for a ticket. It includes the client's settings, catalog and schema, and
    /// the views that the statement reads, so that it means the same on another connection.
    pub fn portable_handle(&self) -> StatementHandle {
        let mut handle = self.handle.clone();
        handle.views = self.views.clone();
        handle.settings = self.client.current_settings();
        handle
            .settings
            .extend(settings::catalog_and_schema(&self.state));
        handle
    }

    /// Carries out a change, or replaces a query's placeholders with the handle's parameter values.
    pub fn bind(mut self) -> Result<Self> {
        match self.statement {
            PermittedStatement::Change(ref change) => {
                carry_out(change, &self.client, &mut self.state)?;
            }
            PermittedStatement::Query(plan) => {
                let values = self.handle.parameters(&self.parameter_names)?;
                if let Some(name) = self.parameter_names.get(values.len()) {
                    return Err(status::invalid(format!("no value is given for {name}")));
                }
                let bound = plan.with_param_values(values);
                self.statement = PermittedStatement::Query(bound.map_err(status::invalid)?);
            }
        }
        Ok(self)
    }

    /// Returns the schema of the result. Call [`Self::bind`] first, since parameters affect types.
    pub fn schema(&self) -> SchemaRef {
        match &self.statement {
            PermittedStatement::Query(plan) => self.schema_of(plan),
            PermittedStatement::Change(_) => Arc::new(Schema::empty()),
        }
    }

    /// Returns the schema to expect of the result, without carrying out a change. A parameter that
    /// has no value yet counts as a NULL of the type that the server asks for.
    pub fn expected_schema(&self) -> Result<SchemaRef> {
        let PermittedStatement::Query(plan) = &self.statement else {
            return Ok(self.schema());
        };
        let mut values = self.handle.parameters(&self.parameter_names)?;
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
                let types = TypeSet::of(&self.state);
                parameters::schema(&self.analyzed(plan), &self.parameter_names, types)
                    .map_err(status::of)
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

/// Makes `change` to what the connection of `client` keeps. A setting is tried on `state` first.
fn carry_out(change: &Change, client: &ClientState, state: &mut SessionState) -> Result<()> {
    let views = || {
        let message = "this server keeps no temporary views: write the view's query in WITH";
        (client.views.as_ref()).ok_or_else(|| Status::failed_precondition(message))
    };
    match change {
        Change::Set(name, value) => {
            if let Some(value) = value {
                settings::apply(state, name, value)?;
            }
            if !client.keep(name, value.clone()) {
                return Err(Status::failed_precondition(format!(
                    "this server keeps no settings: send the header {} with each call",
                    settings::header(name)
                )));
            }
        }
        Change::CreateView(view) => views()?.lock().insert(view.clone())?,
        Change::DropViews(names) => {
            for name in names {
                views()?.lock().remove(name);
            }
        }
        Change::Nothing => {}
    }
    Ok(())
}
