//! The interactive shell.

mod commands;
mod complete;
mod editor;
mod keywords;
mod lexer;
mod place;
mod sources;
#[cfg(test)]
mod tests;

use std::time::Duration;

use datafusion::common::{DataFusionError, Result};
use futures::FutureExt;
use rustyline::error::ReadlineError;

use self::editor::Editor;
use self::sources::Sources;
use super::runner::Runner;
use super::script::Script;
use super::{diagnosis, output};

pub(super) async fn run(runner: &mut Runner) -> Result<()> {
    let terminal_error = |error| DataFusionError::External(Box::new(error));
    let mut editor = Editor::new().map_err(terminal_error)?;
    // The editor restores the handler that it finds, so this one must come first.
    let _ = tokio::signal::ctrl_c().now_or_never();
    runner.screen.hint = "\\all shows everything.";
    eprintln!(
        "skyline {}. End a statement with ; and type \\? for help.",
        env!("CARGO_PKG_VERSION")
    );

    loop {
        let sources = Sources::new(runner.context.state(), runner.opened.clone());
        let text = match editor.read(sources) {
            Ok(text) if commands::is_quit(&text) => return Ok(()),
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(terminal_error(error)),
        };

        let finished = tokio::select! {
            result = obey(&text, runner) => Some(result),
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

async fn obey(text: &str, runner: &mut Runner) -> Result<()> {
    match commands::is_command(text) {
        true => commands::run(text, runner).await,
        false => runner.run(&Script::new(text.trim_end(), None)).await,
    }
}
