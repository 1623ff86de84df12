//! Runs the deferred statements of `--init` again until they succeed: whenever a query needs one,
//! and at growing intervals in between, so that its table comes to be listed.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{RwLock, RwLockReadGuard, mpsc};

use super::names::StatementNames;
use crate::cli::diagnosis;
use crate::cli::runner::{Output, Runner};
use crate::flight::deferred::{AttemptRequest, DeferredName, DeferredNames, FullName};

/// The first and the longest pause between attempts that no query has asked for.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A statement that could not define its name when its script ran.
pub(super) struct DeferredStatement {
    pub name: FullName,
    pub used: Vec<FullName>,
    pub tokens: Vec<TokenWithSpan>,
    /// The settings at the statement's place in the script, which later ones may have changed.
    pub settings: Arc<ConfigOptions>,
    /// The reason why the statement was deferred.
    pub cause: String,
}

impl DeferredStatement {
    /// Returns whether this statement would mean something else if it ran after the `later` one, as
    /// it would if that dropped a table that this one reads.
    pub fn is_upset_by(&self, later: &StatementNames) -> bool {
        let mut own = self.used.iter().chain([&self.name]);
        own.any(|name| name.overlaps(&later.changed))
    }
}

/// A session in which the scripts have run, with the statements that are left to run in it.
pub(super) struct LoadedSession {
    pub context: SessionContext,
    /// The name of each of `statements`, as queries see it.
    names: DeferredNames,
    statements: Vec<(DeferredStatement, mpsc::UnboundedReceiver<AttemptRequest>)>,
}

impl LoadedSession {
    /// Logs the `deferred` statements, and makes their names known to the queries of `context`.
    pub fn new(context: SessionContext, deferred: Vec<DeferredStatement>) -> Self {
        let (mut names, mut statements) = (DeferredNames::default(), Vec::new());
        for statement in deferred {
            let DeferredStatement { name, cause, .. } = &statement;
            tracing::warn!(?cause, "{name} is not available, and will be tried again");
            let (requests, receiver) = mpsc::unbounded_channel();
            names.0.push(Arc::new(DeferredName {
                name: name.clone(),
                requests,
                is_defined: AtomicBool::new(false),
            }));
            statements.push((statement, receiver));
        }
        (context.state_ref().write().config_mut()).set_extension(Arc::new(names.clone()));
        Self {
            context,
            names,
            statements,
        }
    }

    /// Retries all deferred statements, each at its own pace, and keeps their number in
    /// `unavailable`. The future never ends.
    ///
    /// This changes the settings of the session, so a service must have copied them before.
    pub async fn retry(self, unavailable: &Gauge) -> Infallible {
        unavailable.set(self.statements.len() as i64);
        let session = &SharedSession {
            settings: RwLock::new(self.context.copied_config().options().clone()),
            context: self.context,
        };
        let names = &self.names.0;
        let loops = self.statements.into_iter().enumerate();
        let loops = loops.map(|(place, (statement, mut requests))| async move {
            // A statement waits only for those before it, so no two wait for each other.
            let earlier = DeferredNames(names[..place].to_vec());
            let waiting = session.retry(&statement, &earlier, &mut requests).await;
            names[place].is_defined.store(true, Ordering::Release);
            unavailable.dec();
            tracing::info!("{} is available", statement.name);
            for request in waiting {
                let _ = request.send(Ok(()));
            }
        });
        futures::future::join_all(loops).await;
        std::future::pending().await
    }
}

/// The session in which all attempts run. Those with the same settings run at the same time.
struct SharedSession {
    context: SessionContext,
    /// The settings that `context` has at present.
    settings: RwLock<Arc<ConfigOptions>>,
}

impl SharedSession {
    /// Runs `statement` until it succeeds, and returns the requests that the last attempt answers.
    async fn retry(
        &self,
        statement: &DeferredStatement,
        earlier: &DeferredNames,
        requests: &mut mpsc::UnboundedReceiver<AttemptRequest>,
    ) -> Vec<AttemptRequest> {
        let mut pause = FIRST_PAUSE;
        loop {
            // An attempt answers all requests that came before it started. Later ones get the next
            // attempt, since the table may have been repaired in between.
            let mut waiting = Vec::new();
            let asked = requests.recv_many(&mut waiting, usize::MAX);
            if tokio::time::timeout(pause, asked).await.is_err() {
                pause = LONGEST_PAUSE.min(2 * pause);
            }
            let Err(error) = self.attempt(statement, earlier).await else {
                return waiting;
            };
            let cause = diagnosis::explain(&error);
            tracing::debug!(?cause, "{} is still not available", statement.name);
            let error = Arc::new(error);
            for request in waiting {
                let _ = request.send(Err(error.clone()));
            }
        }
    }

    async fn attempt(&self, statement: &DeferredStatement, earlier: &DeferredNames) -> Result<()> {
        earlier.require(&statement.used).await?;
        let _settings = self.with_settings(&statement.settings).await;
        let mut runner = Runner::new(self.context.clone(), Output::Nowhere, None)?;
        runner.run_statement(statement.tokens.clone()).await
    }

    /// Gives the session the `wanted` settings, which it keeps while the returned guard lives.
    async fn with_settings(
        &self,
        wanted: &Arc<ConfigOptions>,
    ) -> RwLockReadGuard<'_, Arc<ConfigOptions>> {
        let current = self.settings.read().await;
        if Arc::ptr_eq(&current, wanted) {
            return current;
        }
        drop(current);
        let mut current = self.settings.write().await;
        *current = wanted.clone();
        *self.context.state_ref().write().config_mut().options_mut() = ConfigOptions::clone(wanted);
        current.downgrade()
    }
}
