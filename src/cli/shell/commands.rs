//! The shell's own commands, such as `\d` and `\timing`, which are not SQL.

use std::path::Path;

use clap::ValueEnum;
use datafusion::common::{Result, exec_err};

use crate::cli::output::Format;
use crate::cli::runner::{Output, Runner};
use crate::cli::script::Script;

pub(super) const HELP: &str = r"End a statement with a semicolon.
  SELECT * FROM 'hotels.parquet' SKYLINE OF price MIN, rating MAX;
  SELECT * FROM 's3://lake/hotels/' APPROX SKYLINE 0.01 0.05 OF price MIN, rating MAX;

\all          Show all of the last result, in a pager
\rows [N]     Show up to N rows of a result, or as many as fit
\format [F]   Write results as table, csv, json or ndjson, or fit them
\d [TABLE]    List the tables, or the columns of a table or a path
\i FILE       Run the statements of a file
\timing       Turn the time of each statement on or off
\?            Show this help
\q            Quit, as Ctrl-D does

Tab completes. Ctrl-R searches the history. Ctrl-C cancels.";

/// The names of each command. The first is the canonical name, which is mostly that of psql. The
/// others are aliases from other shells, and the second is the one that Tab offers after a dot.
const NAMES: [&[&str]; 8] = [
    &["all"],
    &["rows", "maxrows"],
    &["format", "mode"],
    &["d", "tables", "dt", "schema"],
    &["i", "read"],
    &["timing", "timer"],
    &["?", "help", "h"],
    &["q", "quit", "exit"],
];

/// The query that `\d` runs to list the tables and views. A schema outside the session's first
/// catalog is shown with its catalog.
const TABLES: &str = "SELECT CASE table_catalog WHEN 'datafusion' THEN table_schema \
    ELSE table_catalog || '.' || table_schema END AS schema, table_name AS name, \
    CASE table_type WHEN 'VIEW' THEN 'view' ELSE 'table' END AS type \
    FROM information_schema.tables WHERE table_schema <> 'information_schema' ORDER BY 1, 2";

/// Returns whether `text` is a command of the shell. A command starts with a backslash or a dot,
/// except that `help`, `quit` and `exit` need neither.
pub(super) fn is_command(text: &str) -> bool {
    let word = text.trim().trim_end_matches(';').to_lowercase();
    word.starts_with(['\\', '.']) || ["help", "quit", "exit"].contains(&word.as_str())
}

/// Returns the canonical name of a command as it was typed, such as `d` for `.tables`.
pub(super) fn name_of(command: &str) -> Option<&'static str> {
    let name = command.trim_start_matches(['\\', '.']).to_lowercase();
    Some(NAMES.iter().find(|names| names.contains(&name.as_str()))?[0])
}

/// Returns the commands for Tab to offer after `mark`, which is a backslash or a dot.
pub(super) fn names(mark: &str) -> impl Iterator<Item = String> {
    NAMES.iter().map(move |names| match names {
        [_, other, ..] if mark == "." => format!(".{other}"),
        _ => format!("\\{}", names[0]),
    })
}

/// Returns the arguments that `\format` accepts.
pub(super) fn formats() -> Vec<String> {
    let values = Format::value_variants().iter();
    let values = values.filter_map(ValueEnum::to_possible_value);
    let names = values.map(|value| value.get_name().to_owned());
    names.chain(["fit".to_owned()]).collect()
}

/// Splits `line` into the command and its argument, which may be empty.
fn parts(line: &str) -> (&str, &str) {
    let line = line.trim().trim_end_matches(';');
    let (command, argument) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    (command, argument.trim())
}

pub(super) fn is_quit(text: &str) -> bool {
    is_command(text) && name_of(parts(text).0) == Some("q")
}

/// Runs the command in `line`. The caller handles `\q` itself, by way of [`is_quit`].
pub(super) async fn run(line: &str, runner: &mut Runner) -> Result<()> {
    let (command, argument) = parts(line);
    match (name_of(command), argument) {
        (Some("all"), "") => runner.show_all().await?,
        (Some("rows"), "") => runner.screen.most_rows = None,
        (Some("rows"), count) => match count.parse() {
            Ok(count @ 1..) => runner.screen.most_rows = Some(count),
            _ => return exec_err!("{command} takes a number above 0. \\all shows every row"),
        },
        (Some("format"), "" | "fit") => runner.output = Output::usual(),
        (Some("format"), name) => match Format::from_str(name, true) {
            Ok(format) => runner.output = Output::Format(format),
            Err(_) => return exec_err!("{command} takes one of {}", formats().join(", ")),
        },
        (Some("d"), "") => runner.describe(TABLES).await?,
        (Some("d"), table) => runner.describe(&format!("DESCRIBE {table}")).await?,
        (Some("i"), "" | "-") => return exec_err!("{command} takes the name of a file"),
        (Some("i"), file) => {
            let script = Script::read(Path::new(file.trim_matches(['\'', '"'])))?;
            runner.run(&script).await?;
        }
        (Some("timing"), "" | "on" | "off") => {
            runner.is_timed = argument == "on" || (argument.is_empty() && !runner.is_timed);
            eprintln!("Timing is {}.", if runner.is_timed { "on" } else { "off" });
        }
        (Some("?"), _) => eprintln!("{HELP}"),
        (Some(_), _) => return exec_err!("{command} does not take {argument}. \\? has the help"),
        (None, _) => return exec_err!("there is no command {command}. \\? lists them"),
    }
    Ok(())
}
