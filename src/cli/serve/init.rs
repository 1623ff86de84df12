//! Runs the `--init` scripts in a new session, at the start and at each reload.
//!
//! A mistake in a script fails the whole load. But a statement that defines a name, and fails
//! because of a table, a store or a catalog, is *deferred*: the load goes on, and `retry` runs the
//! statement again later. So is a definition that uses a deferred name.
//!
//! ```text
//! CREATE EXTERNAL TABLE a ... LOCATION 'missing/';   deferred
//! CREATE VIEW b AS SELECT * FROM a;                  deferred, since it uses a
//! CREATE TABLE c AS VALUES (1);                      runs
//! INSERT INTO c SELECT x FROM a;                     fails the load, since c would lack rows
//! ```

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::MemoryPool;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;
use skyline_tables::Stores;

use super::files::ConfigFile;
use super::names::StatementNames;
use super::retry::{DeferredStatement, LoadedSession};
use crate::cli::engine::EngineFlags;
use crate::cli::runner::{Output, Runner};
use crate::cli::{diagnosis, session};
use crate::flight::fault;
use crate::sql;

/// The scripts, and what the sessions of all loads share.
pub(super) struct InitScripts<'a> {
    files: Vec<ConfigFile>,
    engine: &'a EngineFlags,
    /// The time after which a table that is still being opened is deferred.
    open_timeout: Duration,
    runtime: Arc<RuntimeEnv>,
    stores: Arc<Stores>,
    /// The memory pool that the first load ended with, which a script may have set.
    pool: Option<Arc<dyn MemoryPool>>,
}

impl<'a> InitScripts<'a> {
    pub fn try_new(
        files: Vec<ConfigFile>,
        engine: &'a EngineFlags,
        open_timeout: Duration,
    ) -> Result<Self> {
        let (runtime, stores) = session::runtime(engine)?;
        Ok(Self {
            files,
            engine,
            open_timeout,
            runtime,
            stores,
            pool: None,
        })
    }

    /// Reads the scripts, and runs them in a new session.
    pub async fn load(&mut self) -> Result<LoadedSession> {
        let scripts = self.files.iter().map(ConfigFile::script);
        let scripts = scripts.collect::<Result<Vec<_>>>()?;
        // Each load opens the stores anew, and so finds credentials that have been replaced.
        let stores = self.stores.with_options(self.engine.store_options.clone());
        let context = session::open_in(self.engine, self.runtime.clone(), stores)?;
        self.keep_pool(&context);

        let mut runner = Runner::new(context.clone(), Output::Nowhere, None)?;
        let mut deferred = Vec::new();
        for script in &scripts {
            let options = context.copied_config().options().sql_parser.clone();
            for statement in sql::split(&script.text, &options) {
                let tokens = statement.map_err(|error| diagnosis::locate(error, script, None))?;
                let line = sql::first_line(&tokens);
                let outcome = self.run(&mut runner, tokens, &deferred).await;
                deferred.extend(outcome.map_err(|error| diagnosis::locate(error, script, line))?);
                self.keep_pool(&context);
            }
        }
        self.pool = Some(context.runtime_env().memory_pool.clone());
        Ok(LoadedSession::new(context, deferred))
    }

    /// Runs one statement, and returns it if it must be deferred. `earlier` has the statements
    /// that have been deferred so far.
    async fn run(
        &self,
        runner: &mut Runner,
        tokens: Vec<TokenWithSpan>,
        earlier: &[DeferredStatement],
    ) -> Result<Option<DeferredStatement>> {
        let state = runner.context.state();
        let names = StatementNames::of(&tokens, &state)?;
        if let Some(other) = earlier.iter().find(|other| other.is_upset_by(&names)) {
            return Err(exec_datafusion_err!(
                "this statement must run after the one that defines {}, which failed: {}",
                other.name,
                other.cause
            ));
        }
        let needed = earlier
            .iter()
            .find(|other| other.name.overlaps(&names.used));
        let needed =
            needed.map(|other| format!("{} is not available: {}", other.name, other.cause));

        let Some(name) = names.defined else {
            return match needed {
                Some(cause) => Err(DataFusionError::Execution(cause)),
                None => runner.run_statement(tokens).await.map(|()| None),
            };
        };
        let cause = match needed {
            Some(cause) => cause,
            None => match self.define(runner, tokens.clone(), names.loads_rows).await {
                Ok(()) => return Ok(None),
                Err(error) if fault::code(&error).is_none() => return Err(error),
                Err(error) => diagnosis::explain(&error),
            },
        };
        Ok(Some(DeferredStatement {
            name,
            used: names.used,
            tokens,
            settings: state.config().options().clone(),
            cause,
        }))
    }

    /// Runs a definition. Unless it loads rows, it is given up after the timeout, so that a silent
    /// store does not keep all other tables from being served.
    async fn define(
        &self,
        runner: &mut Runner,
        tokens: Vec<TokenWithSpan>,
        loads_rows: bool,
    ) -> Result<()> {
        let running = runner.run_statement(tokens);
        if loads_rows {
            return running.await;
        }
        let finished = tokio::time::timeout(self.open_timeout, running).await;
        finished.map_err(|_| {
            let message = format!("it did not open within {:?}", self.open_timeout);
            io::Error::new(ErrorKind::TimedOut, message)
        })?
    }

    /// Gives `context` the pool of the first load, if there has been one. Otherwise a script that
    /// sets the memory limit would make one more pool at each reload, beside those still in use.
    fn keep_pool(&self, context: &SessionContext) {
        let mut runtime = RuntimeEnv::clone(&context.runtime_env());
        if let Some(pool) = &self.pool
            && !Arc::ptr_eq(pool, &runtime.memory_pool)
        {
            runtime.memory_pool = pool.clone();
            let state = SessionStateBuilder::new_from_existing(context.state())
                .with_session_id(context.session_id())
                .with_runtime_env(Arc::new(runtime))
                .build();
            *context.state_ref().write() = state;
        }
    }
}
