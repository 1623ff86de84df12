//! Runs a SQL script for Python, and gathers its rows, reports and warnings.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{ParamValues, Result, plan_err};
use datafusion::logical_expr::{LogicalPlan, Statement};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;
use futures::TryStreamExt;

use super::source::{self, Source};
use crate::cli::diagnosis;
use crate::cli::script::Script;
use crate::physical::RowsReport;
use crate::{SkylineContextExt, sql};
use skyline_scan::Progress;

/// A table in memory. The schema is separate because there may be no batches.
pub(super) type Batches = (SchemaRef, Vec<RecordBatch>);

/// A SQL script, with its parameters and the tables to register before it runs.
pub struct Query {
    /// The statements to run, separated by semicolons. There may be none.
    pub text: String,
    /// The tables to register, each under its case-sensitive name.
    pub tables: Vec<(String, Source)>,
    /// The values for the placeholders. Every statement of the script gets the same values.
    pub parameters: Option<ParamValues>,
}

/// The result of running a [`Query`].
pub struct Answer {
    /// The rows of the last statement that has a result. Without one, there are no columns. If that
    /// statement computed a skyline, the schema's metadata has the report.
    pub rows: Batches,
    /// The report of each skyline that was computed, as JSON and as a sentence.
    pub reports: Vec<(String, String)>,
    /// The warnings about the tables that were read, followed by the warnings of the reports.
    pub warnings: Vec<String>,
}

impl Query {
    /// Runs the statements one after another in `context`, and gathers their reports and warnings.
    pub(super) async fn answer(&self, context: &SessionContext) -> Result<Answer> {
        // Opening a table leaves its warnings in the `Progress` that the session's config points
        // to.
        let progress = Arc::<Progress>::default();
        (context.state_ref().write().config_mut())
            .set_extension(Arc::new(Arc::downgrade(&progress)));
        // An earlier script that failed or was cancelled may have left reports behind.
        context.take_skyline_reports();
        source::register(context, &self.tables).await?;

        let script = Script::new(&self.text, None);
        let options = context.copied_config().options().sql_parser.clone();
        let mut rows = (Arc::new(Schema::empty()), Vec::new());
        for statement in sql::split(&script.text, &options) {
            let result = async { self.execute(context, statement?).await }.await;
            let result = result.map_err(|error| diagnosis::locate(error, &script, None));
            rows = result?.unwrap_or(rows);
        }

        let (mut warnings, mut reports) = (progress.warnings(), Vec::new());
        for report in context.take_skyline_reports() {
            reports.push((report.to_json(), report.to_string()));
            warnings.extend(diagnosis::further_warning(report, &warnings));
        }
        Ok(Answer {
            rows,
            reports,
            warnings,
        })
    }

    /// Runs one statement and returns its rows, or `None` if it is run only for its effect.
    async fn execute(
        &self,
        context: &SessionContext,
        tokens: Vec<TokenWithSpan>,
    ) -> Result<Option<Batches>> {
        let state = context.state();
        let statement = sql::parse(tokens, &state.config_options().sql_parser)?;
        let mut plan = sql::plan(&state, statement).await?;
        // The placeholders of a `PREPARE` stay unbound, because its `EXECUTE` fills them in.
        if let Some(values) = &self.parameters
            && !matches!(plan, LogicalPlan::Statement(Statement::Prepare(_)))
        {
            plan = plan.with_param_values(values.clone())?;
        }
        // DataFusion plans `SELECT FROM t` as a query with no columns, which the caller would
        // mistake for an empty result.
        let is_query = !matches!(
            plan,
            LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) | LogicalPlan::EmptyRelation(_)
        );
        if is_query && plan.schema().fields().is_empty() {
            return plan_err!("the query selects no column. Begin it with SELECT *");
        }

        let run = async {
            let frame = crate::compat::execute(context, plan.clone()).await?;
            let writes = matches!(
                frame.logical_plan(),
                LogicalPlan::Dml(_) | LogicalPlan::Copy(_)
            );
            let (mut state, plan) = frame.into_parts();
            let report = RowsReport::watch(state.config_mut());
            let stream = DataFrame::new(state, plan).execute_stream().await?;
            let (schema, batches) = (stream.schema(), stream.try_collect().await?);
            let rows: Batches = (
                RowsReport::in_schema(report.get().as_ref(), &schema),
                batches,
            );
            Ok(Some(rows).filter(|rows| !writes && !rows.0.fields().is_empty()))
        };
        match run.await {
            Err(error) => Err(diagnosis::name_file(error, &plan, &state).await),
            done => done,
        }
    }
}
