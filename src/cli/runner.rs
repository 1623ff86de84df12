//! Runs the statements of a script, and shows their results, progress and reports.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::tokenizer::TokenWithSpan;
use futures::TryStreamExt;
use indicatif::{HumanCount, ProgressBar};

use super::output::{self, Format};
use super::screen::{self, Content, Screen};
use super::script::Script;
use super::{diagnosis, paths};
use crate::{SkylineContextExt, compat, sql};
use skyline_scan::Progress;

/// A query shows progress once it has run this long.
const PATIENCE: Duration = Duration::from_millis(500);

/// Where results go.
#[derive(Clone, Copy)]
pub(super) enum Output {
    #[cfg(feature = "flight")]
    Nowhere,
    Format(Format),
    Screen,
    Pager,
}

impl Output {
    /// For when the user has named no format.
    pub fn usual() -> Self {
        match std::io::stdout().is_terminal() {
            true => Self::Screen,
            false => Self::Format(Format::Table),
        }
    }
}

/// The last result on the screen.
enum Last {
    Rows(Schema, Vec<RecordBatch>),
    /// Its rows were too many to keep.
    Statement(Vec<TokenWithSpan>),
}

pub(super) struct Runner {
    pub context: SessionContext,
    pub output: Output,
    pub screen: Screen,
    /// Whether to say how long each statement took.
    pub is_timed: bool,
    /// The columns of each path that a statement has opened.
    pub opened: BTreeMap<String, SchemaRef>,
    last: Option<Last>,
    reports: Option<File>,
    /// Of the latest statement.
    progress: Arc<Progress>,
}

impl Runner {
    pub fn new(context: SessionContext, output: Output, reports: Option<&Path>) -> Result<Self> {
        let create = |path: &Path| {
            File::create(path)
                .map_err(|error| exec_datafusion_err!("cannot write {}: {error}", path.display()))
        };
        Ok(Self {
            context,
            output,
            screen: Screen {
                most_rows: None,
                hint: "--format table shows everything.",
            },
            is_timed: false,
            opened: BTreeMap::new(),
            last: None,
            reports: reports.map(create).transpose()?,
            progress: Arc::default(),
        })
    }

    /// Stops at the first error.
    pub async fn run(&mut self, script: &Script) -> Result<()> {
        self.run_as(script, None).await
    }

    /// Runs a query about the catalog, whose result is not cut.
    pub async fn describe(&mut self, query: &str) -> Result<()> {
        let script = Script::new(query, None);
        self.run_as(&script, Some(Content::Description)).await
    }

    /// Pages through the last result on the screen.
    pub async fn show_all(&mut self) -> Result<()> {
        match &self.last {
            None => exec_err!("there is no result to show"),
            Some(Last::Rows(schema, batches)) => {
                let batches = futures::stream::iter(batches.iter().cloned().map(Ok));
                screen::page(schema, batches, &ProgressBar::hidden()).await
            }
            Some(Last::Statement(tokens)) => {
                let notice = "The result was too large to keep, so its query runs again.";
                writeln!(std::io::stderr(), "{notice}")?;
                (self.statement(tokens.clone(), Output::Pager, Content::Rows)).await
            }
        }
    }

    async fn run_as(&mut self, script: &Script, content: Option<Content>) -> Result<()> {
        let options = self.context.copied_config().options().sql_parser.clone();
        for statement in sql::split(&script.text, &options) {
            let tokens = statement.map_err(|error| diagnosis::locate(error, script, None))?;
            let line = sql::first_line(&tokens);
            let content = content.unwrap_or_else(|| content_of(&tokens));
            let result = self.statement(tokens, self.output, content).await;
            result.map_err(|error| diagnosis::locate(error, script, line))?;
        }
        Ok(())
    }

    async fn statement(
        &mut self,
        tokens: Vec<TokenWithSpan>,
        output: Output,
        content: Content,
    ) -> Result<()> {
        let start = Instant::now();
        let result = self.with_progress(tokens, output, content).await;
        let elapsed = start.elapsed();
        self.report(elapsed)?;
        if self.is_timed {
            writeln!(std::io::stderr(), "Time: {:.3} s", elapsed.as_secs_f64())?;
        }
        result
    }

    async fn with_progress(
        &mut self,
        tokens: Vec<TokenWithSpan>,
        output: Output,
        content: Content,
    ) -> Result<()> {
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
            result = self.execute(tokens, output, content, &bar) => result,
            never = show => never,
        }
    }

    async fn execute(
        &mut self,
        tokens: Vec<TokenWithSpan>,
        output: Output,
        content: Content,
        bar: &ProgressBar,
    ) -> Result<()> {
        let state = self.context.state();
        let statement = sql::parse(tokens.clone(), &state.config_options().sql_parser)?;
        let plan = sql::plan(&state, statement).await?;
        let paths = paths::of(&plan, &tokens)?;
        self.opened.extend(paths.clone());

        let run = async {
            let (state, plan) = compat::execute(&self.context, plan.clone())
                .await?
                .into_parts();
            let writes = matches!(plan, LogicalPlan::Dml(_) | LogicalPlan::Copy(_));
            let has_result = !writes && !plan.schema().fields().is_empty();
            let batches = datafusion::prelude::DataFrame::new(state, plan)
                .execute_stream()
                .await?;

            let schema = paths::out_of_names(&batches.schema(), &paths);
            match output {
                Output::Format(format) if has_result => {
                    self.last = None;
                    output::write(format, batches, bar).await
                }
                Output::Pager if has_result => screen::page(&schema, batches, bar).await,
                Output::Screen if has_result => {
                    self.last = None;
                    let kept = self.screen.show(content, &schema, batches, bar).await?;
                    self.last = Some(match kept {
                        Some(batches) => Last::Rows(schema, batches),
                        None => Last::Statement(tokens),
                    });
                    Ok(())
                }
                _ => batches.try_for_each(async |_| Ok(())).await,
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
            if let Some(warning) = diagnosis::further_warning(report, &of_tables) {
                writeln!(stderr, "Warning: {warning}")?;
            }
        }
        Ok(())
    }
}

fn content_of(statement: &[TokenWithSpan]) -> Content {
    let verb = paths::meaningful(statement).next().map(ToString::to_string);
    match verb.unwrap_or_default().to_uppercase().as_str() {
        "EXPLAIN" => Content::Plans,
        "SHOW" | "DESCRIBE" | "DESC" => Content::Description,
        _ => Content::Rows,
    }
}
