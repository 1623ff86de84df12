//! Parses the command line.
//!
//! Clap shows the doc comments of these types as `--help`, as it does for the flags in `engine` and
//! in the subcommands' modules. Notes for programmers therefore go in plain comments.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use super::engine::EngineFlags;
use super::output::Format;
use super::script::ScriptSource;

/// Skyline (Pareto front) queries on Parquet, Delta, Iceberg and CSV, on disk or in a cloud.
///
/// Without -c or -f it starts a shell, or runs the SQL on standard input.
#[derive(Parser)]
#[command(name = "skyline", version, after_help = EXAMPLE)]
pub(super) struct Args {
    /// Runs statements separated by semicolons. Repeatable
    #[arg(
        short = 'c',
        long = "command",
        value_name = "SQL",
        allow_hyphen_values = true
    )]
    commands: Vec<String>,

    /// Runs the statements of a file, or of standard input for "-". Repeatable
    #[arg(short = 'f', long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,

    /// How results are written to standard output [default: table, fitted to the screen on a terminal]
    #[arg(long, value_enum)]
    pub format: Option<Format>,

    /// Writes one JSON line to this file for each skyline computed
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,

    #[command(flatten)]
    pub engine: EngineFlags,

    #[command(subcommand)]
    pub command: Option<Command>,

    /// The values of `-c` and `-f` together, in the order of the command line.
    #[arg(skip)]
    pub scripts: Vec<ScriptSource>,
}

const EXAMPLE: &str = "Example:\n  skyline -c \"SELECT * FROM 'hotels/' APPROX SKYLINE 0.01 0.05 OF price MIN, rating MAX\"";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Writes the paper's synthetic tables as Parquet
    Generate(super::generate::GenerateOptions),
    /// Serves queries over Arrow Flight SQL
    #[cfg(feature = "flight")]
    Serve(super::serve::ServeOptions),
    /// Starts a Ballista scheduler with the plugin installed
    #[cfg(feature = "cluster")]
    Scheduler(super::processes::Scheduler),
    /// Starts a Ballista executor with the plugin installed
    #[cfg(feature = "cluster")]
    Executor(super::processes::Executor),
}

impl Args {
    /// Parses `words`, of which the first is the program's name. This ends the process after a
    /// usage error, `--help` or `--version`.
    pub fn from_words(words: impl IntoIterator<Item = OsString>) -> Self {
        let matches = Self::command().get_matches_from(words);
        let mut args = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        // Clap collects each flag's values separately, so their positions on the command line are
        // needed to run `-c` and `-f` in the order given.
        let places = |flag| matches.indices_of(flag).into_iter().flatten();
        let commands = places("commands").zip(args.commands.drain(..).map(ScriptSource::Text));
        let files = places("files").zip(args.files.drain(..).map(ScriptSource::File));
        let mut scripts: Vec<_> = commands.chain(files).collect();
        scripts.sort_by_key(|script| script.0);
        args.scripts = scripts.into_iter().map(|script| script.1).collect();
        if args.command.is_some() && (!args.scripts.is_empty() || args.report.is_some()) {
            let message = "-c, -f and --report cannot be used with a subcommand";
            Self::command()
                .error(clap::error::ErrorKind::ArgumentConflict, message)
                .exit();
        }
        args
    }
}
