//! Runs SQL for Python's `sql`, in a new session that is set up like the program's.
//!
//! Each call builds its own Tokio runtime and shuts it down before it returns. Only the DataFusion
//! runtime, with its footers and credentials, is kept for the next call: see `CachedRuntime`.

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
use crate::cli::engine::EngineFlags;
use crate::cli::script::Script;
use crate::cli::{diagnosis, session};
use crate::{SkylineContextExt, sql};
use skyline_scan::Progress;
use skyline_tables::{StoreOptions, Stores};

/// How long a finished call waits for its leftover tasks to end.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// A table in memory. The schema is separate because there may be no batches.
type Batches = (SchemaRef, Vec<RecordBatch>);

/// A SQL script, with the tables, parameters and settings that its session starts with.
pub struct Query {
    /// The statements to run, separated by semicolons.
    pub text: String,
    /// The in-memory tables to register, each under its case-sensitive name.
    pub tables: Vec<(String, Batches)>,
    /// The values for the placeholders. Every statement of the script gets the same values.
    pub parameters: Option<ParamValues>,
    /// Names and values of settings, which are applied as if by `SET` before the script runs.
    pub settings: Vec<(String, String)>,
    /// Command-line flags that the program's subcommands share, such as `--memory-limit=1g`.
    pub flags: Vec<String>,
    /// Credentials and other options of object stores, which replace the environment's variables.
    pub store_options: Vec<(String, String)>,
}

/// The result of running a [`Query`].
pub struct Answer {
    /// The rows of the last statement that has a result. Without one, there are no columns.
    pub rows: Batches,
    /// The report of each skyline that was computed, as JSON and as a sentence.
    pub reports: Vec<(String, String)>,
    /// The warnings about the tables that were read, followed by the warnings of the reports.
    pub warnings: Vec<String>,
}

impl Query {
    /// Runs the script, blocking until it ends, a statement fails, or `stop` cancels it.
    pub fn run(self, stop: &Stop) -> Result<Answer> {
        let engine = EngineFlags {
            store_options: StoreOptions::new(&self.store_options)?,
            ..EngineFlags::from_flags(&self.flags)?
        };
        let cached = CachedRuntime::take(&engine, &self)?;

        let threads = crate::cli::tokio_runtime()?;
        let answer = threads.block_on(async {
            let context = session::open_in(&engine, cached.runtime.clone(), cached.stores.clone())?;
            tokio::select! {
                answer = self.answer(&context) => answer,
                () = stop.asked() => exec_err!("the query was cancelled"),
            }
        });
        threads.shutdown_timeout(SHUTDOWN_TIMEOUT);

        // The runtime is cached only after a success. Its stores hold the credentials that they
        // have resolved, and after an error the user may correct those and try again.
        answer.inspect(|_| cached.keep())
    }

    /// Runs the statements one after another in `context`, and gathers their reports and warnings.
    async fn answer(&self, context: &SessionContext) -> Result<Answer> {
        // Opening a table leaves its warnings in the `Progress` that the session's config points
        // to.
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

    /// Applies the query's settings to `context` and registers its tables.
    async fn set_up(&self, context: &SessionContext) -> Result<()> {
        for (variable, value) in self.settings.iter().cloned() {
            let set = Statement::SetVariable(SetVariable { variable, value });
            let _no_rows = crate::compat::execute(context, LogicalPlan::Statement(set)).await?;
        }

        for (name, (schema, batches)) in &self.tables {
            let table = Arc::new(MemTable::try_new(schema.clone(), vec![batches.clone()])?);
            context.register_table(TableReference::bare(name.as_str()), table.clone())?;
            // SQL lowercases unquoted names, so `FROM Hotels` looks for `hotels`. The table is
            // therefore registered in lower case too, unless another table has that name.
            let lower = TableReference::bare(name.to_ascii_lowercase());
            let is_given = self.tables.iter().any(|other| other.0 == lower.table());
            if !is_given && !context.table_exist(lower.clone())? {
                context.register_table(lower, table)?;
            }
        }
        Ok(())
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

/// A DataFusion runtime and its stores, which carry footers and credentials from one query to the
/// next.
///
/// Only one query uses a cached runtime at a time, because a store's connections end with the
/// threads of the query that opened them. So a query takes the runtime out of [`CACHED_RUNTIME`]
/// and puts it back when it is done, and a concurrent query builds its own.
struct CachedRuntime {
    key: CacheKey,
    runtime: Arc<RuntimeEnv>,
    stores: Arc<Stores>,
}

/// Everything that a [`CachedRuntime`] was built from. It is reused only if all of this is equal.
#[derive(PartialEq)]
struct CacheKey {
    /// The process id, so that a forked child does not use its parent's connections.
    process: u32,
    environment: Vec<(OsString, OsString)>,
    flags: Vec<String>,
    store_options: StoreOptions,
}

/// The runtime of the last successful query. Always use `try_lock` on it: in a forked process, the
/// thread that holds the lock may not exist.
static CACHED_RUNTIME: Mutex<Option<CachedRuntime>> = Mutex::new(None);

impl CachedRuntime {
    /// Takes the cached runtime if it suits `query`, and otherwise builds a new one.
    fn take(engine: &EngineFlags, query: &Query) -> Result<Self> {
        let key = CacheKey {
            process: std::process::id(),
            environment: std::env::vars_os().collect(),
            flags: query.flags.clone(),
            store_options: engine.store_options.clone(),
        };
        let kept = CACHED_RUNTIME
            .try_lock()
            .ok()
            .and_then(|mut slot| slot.take());
        if let Some(cached) = kept.filter(|cached| cached.key == key) {
            return Ok(cached);
        }

        let (runtime, stores) = session::runtime(engine)?;
        Ok(Self {
            key,
            runtime,
            stores,
        })
    }

    /// Stores this runtime for the next query, unless the cache is locked.
    fn keep(self) {
        if let Ok(mut slot) = CACHED_RUNTIME.try_lock() {
            *slot = Some(self);
        }
    }
}
