//! Runs the statements of a script, and shows their results, progress and reports.

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::common::{Result, exec_datafusion_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;
use futures::TryStreamExt;
use indicatif::{HumanCount, ProgressBar};

use super::diagnosis;
use super::output::{self, Format};
use super::script::Script;
use crate::source::Progress;
use crate::{SkylineContextExt, session, sql};

/// A query shows progress once it has run this long.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct Runner {
    pub context: SessionContext,
    /// `None` discards results.
    format: Option<Format>,
    reports: Option<File>,
    /// Of the latest statement.
    progress: Arc<Progress>,
}

impl Runner {
    pub fn new(
        context: SessionContext,
        format: Option<Format>,
        reports: Option<&Path>,
    ) -> Result<Self> {
        let create = |path: &Path| {
            File::create(path)
                .map_err(|error| exec_datafusion_err!("cannot write {}: {error}", path.display()))
        };
        Ok(Self {
            context,
            format,
            reports: reports.map(create).transpose()?,
            progress: Arc::default(),
        })
    }

    /// Stops at the first error.
    pub async fn run(&mut self, script: &Script) -> Result<()> {
        let options = self.context.copied_config().options().sql_parser.clone();
        for statement in sql::split(&script.text, &options) {
            let tokens = statement.map_err(|error| diagnosis::locate(error, script, None))?;
            let line = sql::first_line(&tokens);
            let start = Instant::now();
            let result = self.with_progress(tokens).await;
            self.report(start.elapsed())?;
            result.map_err(|error| diagnosis::locate(error, script, line))?;
        }
        Ok(())
    }

    async fn with_progress(&mut self, tokens: Vec<TokenWithSpan>) -> Result<()> {
        self.progress = Arc::default();
        let progress = self.progress.clone();
        (self.context.state_ref().write().config_mut())
            .set_extension(Arc::new(Arc::downgrade(&progress)));
        // It draws only on a terminal, and clears itself when dropped.
        let bar = ProgressBar::new_spinner();
        let show = async {
            tokio::time::sleep(PATIENCE).await;
            while !bar.is_hidden() && !bar.is_finished() {
                let read = match (progress.rows_read(), progress.opening()) {
                    (rows @ 1.., _) => format!(", {} rows read", HumanCount(rows)),
                    (_, Some(words)) => format!(", {words}"),
                    _ => String::new(),
                };
                bar.set_message(format!("{:.1} s{read}", bar.elapsed().as_secs_f64()));
                bar.tick();
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            result = self.execute(tokens, &bar) => result,
            never = show => never,
        }
    }

    async fn execute(&self, tokens: Vec<TokenWithSpan>, bar: &ProgressBar) -> Result<()> {
        let state = self.context.state();
        let statement = sql::parse(tokens, &state.config_options().sql_parser)?;
        let plan = sql::plan(&state, statement).await?;
        let run = async {
            let (state, plan) = session::execute(&self.context, plan.clone())
                .await?
                .into_parts();
            let writes = matches!(plan, LogicalPlan::Dml(_) | LogicalPlan::Copy(_));
            let format = self
                .format
                .filter(|_| !writes && !plan.schema().fields().is_empty());
            let batches = datafusion::prelude::DataFrame::new(state, plan)
                .execute_stream()
                .await?;
            match format {
                Some(format) => output::write(format, batches, bar).await,
                None => batches.try_for_each(async |_| Ok(())).await,
            }
        };
        match run.await {
            Err(error) => Err(diagnosis::name_file(error, &plan, &state).await),
            done => done,
        }
    }

    /// Also call it after a cancelled statement, whose reports must not pass for the next one's.
    pub fn report(&mut self, elapsed: Duration) -> Result<()> {
        let mut stderr = std::io::stderr();
        let of_tables = std::mem::take(&mut self.progress).warnings();
        for warning in &of_tables {
            writeln!(stderr, "Warning: {warning}")?;
        }
        for report in self.context.take_skyline_reports() {
            if let Some(file) = &mut self.reports {
                let written = file.write_all(format!("{}\n", report.to_json()).as_bytes());
                written
                    .map_err(|error| exec_datafusion_err!("cannot write the report: {error}"))?;
            }
            if stderr.is_terminal() {
                writeln!(stderr, "{report} [{:.3} s]", elapsed.as_secs_f64())?;
            }
            let whole = report.warning.unwrap_or_default();
            let rest = of_tables
                .iter()
                .fold(whole, |rest, shown| rest.replace(shown, ""));
            if !rest.trim().is_empty() {
                writeln!(stderr, "Warning: {}", rest.trim())?;
            }
        }
        Ok(())
    }
}
