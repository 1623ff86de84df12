//! The interactive shell.

use std::path::PathBuf;
use std::time::Duration;

use datafusion::common::{DataFusionError, Result};
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

use super::runner::Runner;
use super::script::Script;
use super::{diagnosis, output};
use crate::sql;

const HELP: &str = "\
End a statement with a semicolon. Ctrl-C cancels a query. Ctrl-D or \\q quits.
  SELECT * FROM 'hotels.parquet' SKYLINE OF price MIN, rating MAX;
  SELECT * FROM 's3://lake/hotels/' APPROX SKYLINE 0.01 0.05 OF price MIN, rating MAX;";

pub(super) async fn run(runner: &mut Runner) -> Result<()> {
    let terminal_error = |error| DataFusionError::External(Box::new(error));
    let mut editor = DefaultEditor::new().map_err(terminal_error)?;
    let history = std::env::home_dir().map(|home: PathBuf| home.join(".skyline_history"));
    // A shell without history is still a shell.
    let _ = history.as_ref().map(|path| editor.load_history(path));
    eprintln!("skyline {}. {HELP}", env!("CARGO_PKG_VERSION"));

    let mut text = String::new();
    loop {
        let line = match editor.readline(if text.is_empty() {
            "skyline> "
        } else {
            "     ... "
        }) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => {
                text.clear();
                continue;
            }
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(terminal_error(error)),
        };
        match line.trim().trim_end_matches(';').to_lowercase().as_str() {
            "\\q" | "quit" | "exit" if text.is_empty() => return Ok(()),
            "\\?" | "\\h" | "help" if text.is_empty() => eprintln!("{HELP}"),
            _ => text = format!("{text}{line}\n"),
        }
        if !sql::is_complete(&text, &runner.context.copied_config().options().sql_parser) {
            continue;
        }
        let script = Script::new(std::mem::take(&mut text).trim_end(), None);
        if editor.add_history_entry(&script.text).unwrap_or(false) {
            let _ = history.as_ref().map(|path| editor.append_history(path));
        }
        let finished = tokio::select! {
            result = runner.run(&script) => Some(result),
            _ = tokio::signal::ctrl_c() => None,
        };
        match finished {
            Some(Ok(())) => {}
            Some(Err(error)) if output::is_closed_pipe(&error) => return Err(error),
            Some(Err(error)) => diagnosis::print(&error),
            None => {
                runner.report(Duration::ZERO)?;
                eprintln!("Cancelled.");
            }
        }
    }
}
