//! One statement of one client, in a session of its own.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_flight::FlightData;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::prelude::DataFrame;
use futures::TryStreamExt;
use tokio::sync::mpsc::Sender;
use tonic::Status;

use super::connection::Client;
use super::handle::Handle;
use super::policy::{self, Permitted};
use super::{Result, status, wire};
use crate::logical::Function;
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
        for (key, value) in client.current_settings().iter().chain(&handle.settings) {
            set(&mut state, key, value)?;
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

    /// Carries out a `SET`, or puts in a query's parameters.
    pub fn bind(mut self) -> Result<Self> {
        match self.statement {
            Permitted::Set(ref key, ref value) => {
                set(&mut self.state, key, value)?;
                let Some(settings) = &self.client.settings else {
                    let message = format!(
                        "this server keeps no settings: send the header skyline-{key} with each call"
                    );
                    return Err(Status::failed_precondition(message));
                };
                settings.lock().insert(key.clone(), value.clone());
            }
            Permitted::Query(plan) => {
                let bound = plan.with_param_values(self.handle.parameters()?);
                self.statement = Permitted::Query(bound.map_err(status::invalid)?);
            }
        }
        Ok(self)
    }

    /// Types are final only after analysis, as in a `UNION`. That can fail for want of parameters,
    /// and any other failure comes again when the query runs.
    pub fn schema(&self) -> SchemaRef {
        let Permitted::Query(plan) = &self.statement else {
            return Arc::new(Schema::empty());
        };
        let analyzed = self.state.analyzer().execute_and_check(
            plan.clone(),
            self.state.config_options(),
            |_, _| {},
        );
        wire::schema(analyzed.as_ref().unwrap_or(plan).schema().as_arrow())
    }

    /// `$1`, `$2`, ... with the types that their places imply, or the null type.
    pub fn parameter_schema(&self) -> Result<Schema> {
        let Permitted::Query(plan) = &self.statement else {
            return Ok(Schema::empty());
        };
        let implied = implied_types(plan).map_err(status::of)?;
        let mut types: Vec<_> = plan
            .get_parameter_types()
            .map_err(status::of)?
            .into_iter()
            .collect();
        types.sort_by_key(|(name, _)| (name.len(), name.clone()));
        let field = |(name, inferred): (String, Option<DataType>)| {
            let data_type = inferred.or_else(|| implied.get(&name).cloned());
            Field::new(name, data_type.unwrap_or(DataType::Null), true)
        };
        Ok(Arc::unwrap_or_clone(wire::schema(&Schema::new(
            types.into_iter().map(field).collect::<Vec<_>>(),
        ))))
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

fn set(state: &mut SessionState, key: &str, value: &str) -> Result<()> {
    state
        .config_mut()
        .options_mut()
        .set(&format!("skyline.{key}"), value)
        .map_err(status::of)
}

/// DataFusion infers no type for a placeholder under a cast, or for an argument of a function.
fn implied_types(plan: &LogicalPlan) -> datafusion::common::Result<HashMap<String, DataType>> {
    let mut types = HashMap::new();
    let mut visit = |expr: &Expr| {
        let (places, data_type) = match expr {
            Expr::Cast(cast) => (
                std::slice::from_ref(cast.expr.as_ref()),
                cast.field.data_type(),
            ),
            Expr::WindowFunction(call) if call.fun.name() == Function::Approx.name() => (
                call.params.args.get(..2).unwrap_or_default(),
                &DataType::Float64,
            ),
            _ => return Ok(TreeNodeRecursion::Continue),
        };
        for place in places {
            if let Expr::Placeholder(placeholder) = place {
                types.insert(placeholder.id.clone(), data_type.clone());
            }
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|plan| plan.apply_expressions(|expr| expr.apply(&mut visit)))?;
    Ok(types)
}
