//! Runs the statements of a script, and shows their results, progress and reports.
//!
//! Scripts, the shell and `serve --init` all go through [`Runner`]. Results go to standard output,
//! and everything else to standard error.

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
use super::screen::{self, ResultKind, Screen};
use super::script::Script;
use super::{diagnosis, paths};
use crate::{SkylineContextExt, compat, sql};
use skyline_scan::Progress;

/// How long a statement runs before its progress is shown.
const PROGRESS_DELAY: Duration = Duration::from_millis(500);

/// The destination of a statement's result.
#[derive(Clone, Copy)]
pub(super) enum Output {
    /// The result is computed and discarded, as for the scripts of `serve --init`.
    #[cfg(feature = "flight")]
    Nowhere,
    /// The whole result is written to standard output in this format.
    Format(Format),
    /// As much of the result as fits is drawn on the terminal.
    Screen,
    /// The whole result is sent to the user's pager.
    Pager,
}

impl Output {
    /// Returns the output to use when the user has named no format.
    pub fn usual() -> Self {
        match std::io::stdout().is_terminal() {
            true => Self::Screen,
            false => Self::Format(Format::Table),
        }
    }
}

/// The last result that was drawn on the terminal, which the shell's `\all` shows in full.
enum LastResult {
    /// All rows of the result.
    Rows(Schema, Vec<RecordBatch>),
    /// The statement to run again, because its result was too large to keep.
    Statement(Vec<TokenWithSpan>),
}

/// A session, with the state that lasts from one statement to the next.
pub(super) struct Runner {
    pub context: SessionContext,
    pub output: Output,
    pub screen: Screen,
    /// Whether to print how long each statement took.
    pub is_timed: bool,
    /// The schema of each path that a statement has opened, for the shell's completion.
    pub opened: BTreeMap<String, SchemaRef>,
    last: Option<LastResult>,
    /// The file of `--report`, which gets one JSON line for each skyline.
    reports: Option<File>,
    /// The progress and the warnings of the latest statement.
    progress: Arc<Progress>,
}

impl Runner {
    /// Creates a runner. The file `reports`, if given, is created or emptied at once.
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

    /// Runs the statements of `script` in order, and stops at the first error.
    pub async fn run(&mut self, script: &Script) -> Result<()> {
        self.run_as(script, None).await
    }

    /// Runs one statement of a script. Its error keeps its causes, and does not say where in the
    /// script it occurred.
    #[cfg(feature = "flight")]
    pub async fn run_statement(&mut self, tokens: Vec<TokenWithSpan>) -> Result<()> {
        self.statement(tokens, self.output, ResultKind::Rows).await
    }

    /// Runs a query about the catalog, and shows its result in full.
    pub async fn describe(&mut self, query: &str) -> Result<()> {
        let script = Script::new(query, None);
        self.run_as(&script, Some(ResultKind::Description)).await
    }

    /// Shows the whole of the last result that was drawn on the terminal, in the pager.
    pub async fn show_all(&mut self) -> Result<()> {
        match &self.last {
            None => exec_err!("there is no result to show"),
            Some(LastResult::Rows(schema, batches)) => {
                let batches = futures::stream::iter(batches.iter().cloned().map(Ok));
                screen::page(schema, batches, &ProgressBar::hidden()).await
            }
            Some(LastResult::Statement(tokens)) => {
                let notice = "The result was too large to keep, so its query runs again.";
                writeln!(std::io::stderr(), "{notice}")?;
                (self.statement(tokens.clone(), Output::Pager, ResultKind::Rows)).await
            }
        }
    }

    /// Runs `script`, showing each result as `kind`. With `None`, each statement's verb decides.
    async fn run_as(&mut self, script: &Script, kind: Option<ResultKind>) -> Result<()> {
        let options = self.context.copied_config().options().sql_parser.clone();
        for statement in sql::split(&script.text, &options) {
            let tokens = statement.map_err(|error| diagnosis::locate(error, script, None))?;
            let line = sql::first_line(&tokens);
            let kind = kind.unwrap_or_else(|| result_kind(&tokens));
            let result = self.statement(tokens, self.output, kind).await;
            result.map_err(|error| diagnosis::locate(error, script, line))?;
        }
        Ok(())
    }

    /// Runs one statement, and then prints its reports and its time, even if it failed.
    async fn statement(
        &mut self,
        tokens: Vec<TokenWithSpan>,
        output: Output,
        kind: ResultKind,
    ) -> Result<()> {
        let start = Instant::now();
        let result = self.with_progress(tokens, output, kind).await;
        let elapsed = start.elapsed();
        self.report(elapsed)?;
        if self.is_timed {
            writeln!(std::io::stderr(), "Time: {:.3} s", elapsed.as_secs_f64())?;
        }
        result
    }

    /// Runs one statement while a spinner shows the elapsed time and the rows read.
    async fn with_progress(
        &mut self,
        tokens: Vec<TokenWithSpan>,
        output: Output,
        kind: ResultKind,
    ) -> Result<()> {
        self.progress = Arc::default();
        let progress = self.progress.clone();
        (self.context.state_ref().write().config_mut())
            .set_extension(Arc::new(Arc::downgrade(&progress)));
        // The spinner draws only on a terminal, and clears itself when dropped.
        let bar = ProgressBar::new_spinner();
        let show = async {
            tokio::time::sleep(PROGRESS_DELAY).await;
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
            // This future never ends, so that only the statement can end the `select!` below.
            std::future::pending().await
        };
        tokio::select! {
            result = self.execute(tokens, output, kind, &bar) => result,
            never = show => never,
        }
    }

    /// Plans and runs one statement, and sends its result to `output`.
    async fn execute(
        &mut self,
        tokens: Vec<TokenWithSpan>,
        output: Output,
        kind: ResultKind,
        bar: &ProgressBar,
    ) -> Result<()> {
        let state = self.context.state();
        let statement = sql::parse(tokens.clone(), &state.config_options().sql_parser)?;
        let plan = sql::plan(&state, statement).await?;
        let paths = paths::tables_in(&plan, &tokens)?;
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

            let schema = paths::strip_from_names(&batches.schema(), &paths);
            match output {
                Output::Format(format) if has_result => {
                    self.last = None;
                    output::write(format, batches, bar).await
                }
                Output::Pager if has_result => screen::page(&schema, batches, bar).await,
                Output::Screen if has_result => {
                    self.last = None;
                    let kept = self.screen.show(kind, &schema, batches, bar).await?;
                    self.last = Some(match kept {
                        Some(batches) => LastResult::Rows(schema, batches),
                        None => LastResult::Statement(tokens),
                    });
                    Ok(())
                }
                // A statement such as `INSERT` takes effect only if its stream is drained.
                _ => batches.try_for_each(async |_| Ok(())).await,
            }
        };
        match run.await {
            Err(error) => Err(diagnosis::name_file(error, &plan, &state).await),
            done => done,
        }
    }

    /// Takes the warnings and reports of the latest statement, and writes them out.
    ///
    /// Call this after a cancelled statement too, or its reports would be taken for those of the
    /// next statement.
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

/// Classifies the result of `statement` by its first keyword.
fn result_kind(statement: &[TokenWithSpan]) -> ResultKind {
    let verb = paths::significant_tokens(statement)
        .next()
        .map(ToString::to_string);
    match verb.unwrap_or_default().to_uppercase().as_str() {
        "EXPLAIN" => ResultKind::Plans,
        "SHOW" | "DESCRIBE" | "DESC" => ResultKind::Description,
        _ => ResultKind::Rows,
    }
}
