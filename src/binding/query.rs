//! Statements in a session of their own, as the program would run them.

use std::ffi::OsString;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{ParamValues, Result, TableReference, exec_err, plan_err};
use datafusion::datasource::MemTable;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::{LogicalPlan, SetVariable, Statement};
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;
use futures::TryStreamExt;

use super::Stop;
use crate::cli::engine::Engine;
use crate::cli::script::Script;
use crate::cli::{diagnosis, session};
use crate::{SkylineContextExt, sql};
use skyline_scan::Progress;
use skyline_tables::{StoreOptions, Stores};

/// How long tasks that are left over get to end.
const GRACE: Duration = Duration::from_secs(1);

type Batches = (SchemaRef, Vec<RecordBatch>);

/// A script, and what its session starts with.
pub struct Query {
    /// Statements separated by semicolons.
    pub text: String,
    /// Tables in memory, by their exact names.
    pub tables: Vec<(String, Batches)>,
    /// For the placeholders of every statement.
    pub parameters: Option<ParamValues>,
    /// As for `SET`.
    pub settings: Vec<(String, String)>,
    /// Those that the program's subcommands share, such as `--memory-limit=1g`.
    pub flags: Vec<String>,
    /// In place of the variables that stores read.
    pub store_options: Vec<(String, String)>,
}

/// What a script gave.
pub struct Answer {
    /// Of the last statement that has any columns.
    pub rows: Batches,
    /// Each as JSON and as a sentence.
    pub reports: Vec<(String, String)>,
    /// Of the tables that were read, and of the reports.
    pub warnings: Vec<String>,
}

impl Query {
    /// Stops at the first error.
    pub fn run(self, stop: &Stop) -> Result<Answer> {
        let engine = Engine {
            store_options: StoreOptions::new(&self.store_options)?,
            ..Engine::from_flags(&self.flags)?
        };
        let warm = Warm::take(&engine, &self)?;

        let threads = crate::cli::threads()?;
        let answer = threads.block_on(async {
            let context = session::open_in(&engine, warm.runtime.clone(), warm.stores.clone())?;
            tokio::select! {
                answer = self.answer(&context) => answer,
                () = stop.asked() => exec_err!("the query was cancelled"),
            }
        });
        threads.shutdown_timeout(GRACE);

        // After an error, the user may mend the credentials that a store has settled on.
        answer.inspect(|_| warm.keep())
    }

    async fn answer(&self, context: &SessionContext) -> Result<Answer> {
        let progress = Arc::<Progress>::default();
        (context.state_ref().write().config_mut())
            .set_extension(Arc::new(Arc::downgrade(&progress)));
        self.set_up(context).await?;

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

    async fn set_up(&self, context: &SessionContext) -> Result<()> {
        for (variable, value) in self.settings.iter().cloned() {
            let set = Statement::SetVariable(SetVariable { variable, value });
            let _no_rows = crate::compat::execute(context, LogicalPlan::Statement(set)).await?;
        }

        for (name, (schema, batches)) in &self.tables {
            let table = Arc::new(MemTable::try_new(schema.clone(), vec![batches.clone()])?);
            context.register_table(TableReference::bare(name.as_str()), table.clone())?;
            // SQL lowers a name that has no quotes.
            let lower = TableReference::bare(name.to_ascii_lowercase());
            let is_given = self.tables.iter().any(|other| other.0 == lower.table());
            if !is_given && !context.table_exist(lower.clone())? {
                context.register_table(lower, table)?;
            }
        }
        Ok(())
    }

    /// `None` for a statement that is run for its effect.
    async fn execute(
        &self,
        context: &SessionContext,
        tokens: Vec<TokenWithSpan>,
    ) -> Result<Option<Batches>> {
        let state = context.state();
        let statement = sql::parse(tokens, &state.config_options().sql_parser)?;
        let mut plan = sql::plan(&state, statement).await?;
        // The placeholders of a `PREPARE` are for its `EXECUTE`.
        if let Some(values) = &self.parameters
            && !matches!(plan, LogicalPlan::Statement(Statement::Prepare(_)))
        {
            plan = plan.with_param_values(values.clone())?;
        }
        // DataFusion takes `FROM t` alone for a query of no columns, which would pass for no rows.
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
            let stream = frame.execute_stream().await?;
            let rows: Batches = (stream.schema(), stream.try_collect().await?);
            Ok(Some(rows).filter(|rows| !writes && !rows.0.fields().is_empty()))
        };
        match run.await {
            Err(error) => Err(diagnosis::name_file(error, &plan, &state).await),
            done => done,
        }
    }
}

/// Footers and credentials, which one query hands on to the next. No two have them at once, since
/// a store's connections end with the threads of the query that made them.
struct Warm {
    terms: Terms,
    runtime: Arc<RuntimeEnv>,
    stores: Arc<Stores>,
}

/// All that went into a [`Warm`].
#[derive(PartialEq)]
struct Terms {
    process: u32,
    environment: Vec<(OsString, OsString)>,
    flags: Vec<String>,
    store_options: StoreOptions,
}

/// Never waited for: in a forked process, the thread that holds it may not exist.
static WARM: Mutex<Option<Warm>> = Mutex::new(None);

impl Warm {
    fn take(engine: &Engine, query: &Query) -> Result<Self> {
        let terms = Terms {
            process: std::process::id(),
            environment: std::env::vars_os().collect(),
            flags: query.flags.clone(),
            store_options: engine.store_options.clone(),
        };
        let kept = WARM.try_lock().ok().and_then(|mut slot| slot.take());
        if let Some(warm) = kept.filter(|warm| warm.terms == terms) {
            return Ok(warm);
        }

        let (runtime, stores) = session::runtime(engine)?;
        Ok(Self {
            terms,
            runtime,
            stores,
        })
    }

    fn keep(self) {
        if let Ok(mut slot) = WARM.try_lock() {
            *slot = Some(self);
        }
    }
}
