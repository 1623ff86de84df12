//! One statement of one client, in a session of its own.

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

use super::connection::Client;
use super::handle::Handle;
use super::policy::{self, Permitted};
use super::{Result, columns, parameters, settings, status, wire};
use crate::physical::ReportLog;

pub(super) struct Query {
    state: SessionState,
    statement: Permitted,
    client: Client,
    reports: Arc<ReportLog>,
    handle: Handle,
}

impl Query {
    pub async fn plan(
        mut state: SessionState,
        handle: Handle,
        client: Client,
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

    pub fn is_setting(&self) -> bool {
        matches!(self.statement, Permitted::Set(..))
    }

    /// The statement with all that it needs to mean the same on another connection.
    pub fn pinned(&self) -> Handle {
        let mut handle = self.handle.clone();
        handle.settings = self.client.current_settings();
        handle.settings.extend(settings::place(&self.state));
        handle
    }

    /// Carries out a `SET`, or puts in a query's parameters.
    pub fn bind(mut self) -> Result<Self> {
        match self.statement {
            Permitted::Set(ref name, ref value) => {
                settings::apply(&mut self.state, name, value)?;
                if !self.client.keep(name, Some(value.clone())) {
                    return Err(Status::failed_precondition(format!(
                        "this server keeps no settings: send the header {} with each call",
                        settings::header(name)
                    )));
                }
            }
            Permitted::Query(plan) => {
                let bound = plan.with_param_values(self.handle.parameters()?);
                self.statement = Permitted::Query(bound.map_err(status::invalid)?);
            }
        }
        Ok(self)
    }

    /// The schema of the result, once the parameters are in.
    pub fn schema(&self) -> SchemaRef {
        match &self.statement {
            Permitted::Query(plan) => self.schema_of(plan),
            Permitted::Set(..) => Arc::new(Schema::empty()),
        }
    }

    /// The schema to expect, with nothing carried out. A parameter that has no value yet counts as
    /// one of the type that was asked for.
    pub fn expected_schema(&self) -> Result<SchemaRef> {
        let Permitted::Query(plan) = &self.statement else {
            return Ok(self.schema());
        };
        let mut values = self.handle.parameters()?;
        for field in self.parameter_schema()?.fields().iter().skip(values.len()) {
            values.push(ScalarValue::try_from(field.data_type()).unwrap_or(ScalarValue::Null));
        }
        let bound = plan.clone().with_param_values(values);
        Ok(self.schema_of(bound.as_ref().unwrap_or(plan)))
    }

    pub fn parameter_schema(&self) -> Result<Schema> {
        match &self.statement {
            Permitted::Query(plan)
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

    /// Types are final only after analysis, as in a `UNION`. That can fail for want of parameters,
    /// and any other failure comes again when the query runs.
    fn analyzed(&self, plan: &LogicalPlan) -> LogicalPlan {
        let (analyzer, options) = (self.state.analyzer(), self.state.config_options());
        let analyzed = analyzer.execute_and_check(plan.clone(), options, |_, _| {});
        analyzed.unwrap_or_else(|_| plan.clone())
    }

    /// Sends the schema, the rows, and last an empty batch with the reports as its metadata.
    /// Returns the number of rows.
    pub async fn send(self, messages: Sender<FlightData>) -> Result<usize> {
        let send = async |message| {
            messages
                .send(message)
                .await
                .map_err(|_| Status::cancelled("the client has gone"))
        };
        let schema = self.schema();
        let Permitted::Query(plan) = self.statement else {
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
