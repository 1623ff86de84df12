//! The program inside another process, whose own arguments start with the interpreter's.

use std::ffi::OsString;

use clap::{CommandFactory, FromArgMatches};

use crate::cli::args::Args;
use crate::cli::script::Source;

/// Runs the program with these arguments, its name first, and returns its exit status.
pub fn program(words: Vec<OsString>) -> u8 {
    crate::cli::status_of(parse(words))
}

fn parse(words: Vec<OsString>) -> Args {
    let matches = Args::command().get_matches_from(words);
    let mut args = Args::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());

    let places = |flag| matches.indices_of(flag).into_iter().flatten();
    let commands = matches.get_many("commands").into_iter().flatten().cloned();
    let files = matches.get_many("files").into_iter().flatten().cloned();
    let commands = places("commands").zip(commands.map(Source::Text));
    let files = places("files").zip(files.map(Source::File));
    let scripts: std::collections::BTreeMap<_, _> = commands.chain(files).collect();
    args.scripts = scripts.into_values().collect();

    if args.command.is_some() && (!args.scripts.is_empty() || args.report.is_some()) {
        let message = "-c, -f and --report cannot be used with a subcommand";
        let kind = clap::error::ErrorKind::ArgumentConflict;
        Args::command().error(kind, message).exit();
    }
    args
}
