//! The `skyline` program. Its flags are the interface, and nothing here is a Rust API.
//!
//! Without a subcommand, SQL takes this path:
//!
//! ```text
//! -c, -f, piped input ──┐                        ┌──> output  (a pipe, or --format)
//!                       ├──> script ──> runner ──┤
//! a terminal ──> shell ─┘                        └──> screen  (fitted to a terminal, or paged)
//! ```
//!
//! `args` parses the command line, `session` builds the DataFusion session, and `diagnosis` words
//! the errors. The subcommands are in `generate`, `serve` and `processes`.

mod args;
pub(crate) mod diagnosis;
pub(crate) mod engine;
mod generate;
mod output;
mod paths;
#[cfg(feature = "cluster")]
mod processes;
mod runner;
mod screen;
pub(crate) mod script;
#[cfg(feature = "flight")]
mod serve;
#[cfg(any(feature = "flight", feature = "cluster"))]
mod service;
pub(crate) mod session;
mod shell;
mod units;
mod values;

use std::io::IsTerminal;
use std::process::ExitCode;

use datafusion::common::Result;
use tokio::runtime::Runtime;

use self::args::{Args, Command};
use self::runner::{Output, Runner};
use self::script::Script;

/// The stack size of every thread that plans or runs a query. DataFusion recurses over expressions,
/// and only some of that recursion grows its own stack.
pub(crate) const STACK_BYTES: usize = 64 << 20;

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    run_with(std::env::args_os()).into()
}

/// Runs the program with these arguments, the first being its name, and returns its exit status.
pub(crate) fn run_with(words: impl IntoIterator<Item = std::ffi::OsString>) -> u8 {
    status_of(Args::from_words(words))
}

/// Builds a multi-threaded Tokio runtime whose threads have stacks of [`STACK_BYTES`].
pub(crate) fn tokio_runtime() -> std::io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.enable_all().thread_stack_size(STACK_BYTES).build()
}

/// Runs the program to its end, prints any error, and returns the exit status.
fn status_of(args: Args) -> u8 {
    // Statements are planned on the thread that calls `block_on`, so it needs a large stack too.
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    let finished = thread.spawn(|| {
        let runtime = tokio_runtime()?;
        let result = runtime.block_on(run(args));
        runtime.shutdown_background();
        result
    });
    match finished.map_or_else(|error| Ok(Err(error.into())), |thread| thread.join()) {
        Ok(Ok(())) => 0,
        // A reader that stops early, as `head` does, is not a failure.
        Ok(Err(error)) if output::is_closed_pipe(&error) => 0,
        Ok(Err(error)) => {
            diagnosis::print(&error);
            1
        }
        Err(_panic) => 1,
    }
}

/// Runs the subcommand if there is one, and otherwise the scripts, the shell or standard input.
async fn run(args: Args) -> Result<()> {
    if let Some(command) = args.command {
        return match command {
            Command::Generate(options) => generate::run(options).await,
            #[cfg(feature = "flight")]
            Command::Serve(options) => serve::run(options, &args.engine).await,
            #[cfg(feature = "cluster")]
            Command::Scheduler(scheduler) => scheduler.run(&args.engine).await,
            #[cfg(feature = "cluster")]
            Command::Executor(executor) => executor.run(&args.engine).await,
        };
    }
    let context = session::open(&args.engine)?;
    let output = args.format.map_or_else(Output::usual, Output::Format);
    let mut runner = Runner::new(context, output, args.report.as_deref())?;
    if args.scripts.is_empty() {
        return match std::io::stdin().is_terminal() {
            true => shell::run(&mut runner).await,
            false => runner.run(&Script::read("-".as_ref())?).await,
        };
    }
    for source in &args.scripts {
        runner.run(&source.load()?).await?;
    }
    Ok(())
}
