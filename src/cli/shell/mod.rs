//! The interactive shell: a loop that reads a statement or a command, and runs it.
//!
//! `editor` reads the input, and `commands` has the commands such as `\d`. The other modules serve
//! Tab completion: `lexer` splits the unfinished text into tokens, `cursor` works out what can
//! stand at the cursor, `keywords` and `sources` supply the words, and `complete` chooses among
//! them.

mod commands;
mod complete;
mod cursor;
mod editor;
mod keywords;
mod lexer;
mod sources;
#[cfg(test)]
mod tests;

use std::time::Duration;

use datafusion::common::{DataFusionError, Result};
use futures::FutureExt;
use rustyline::error::ReadlineError;

use self::editor::Editor;
use self::sources::CompletionSources;
use super::runner::Runner;
use super::script::Script;
use super::{diagnosis, output};

/// Runs the shell until the user quits. A failed or cancelled statement does not end it.
pub(super) async fn run(runner: &mut Runner) -> Result<()> {
    let terminal_error = |error| DataFusionError::External(Box::new(error));
    let mut editor = Editor::new().map_err(terminal_error)?;
    // The line editor restores whichever Ctrl-C handler it found, so Tokio's must be installed
    // before the first prompt. Polling the future once installs it.
    let _ = tokio::signal::ctrl_c().now_or_never();
    runner.screen.hint = "\\all shows everything.";
    eprintln!(
        "skyline {}. End a statement with ; and type \\? for help.",
        env!("CARGO_PKG_VERSION")
    );

    loop {
        let sources = CompletionSources::new(runner.context.state(), runner.opened.clone());
        let text = match editor.read(sources) {
            Ok(text) if commands::is_quit(&text) => return Ok(()),
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(terminal_error(error)),
        };

        // Ctrl-C cancels the statement by dropping its future.
        let finished = tokio::select! {
            result = run_input(&text, runner) => Some(result),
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

/// Runs what the user entered, which is either a command of the shell or SQL.
async fn run_input(text: &str, runner: &mut Runner) -> Result<()> {
    match commands::is_command(text) {
        true => commands::run(text, runner).await,
        false => runner.run(&Script::new(text.trim_end(), None)).await,
    }
}
