//! Turns errors into messages for users, adding what DataFusion leaves out: the place in the
//! script, the file at fault, and what to do next. The Python binding uses these messages too.

use std::io::{IsTerminal, Write};

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::listing::{ListingTable, ListingTableUrl};
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::sql::sqlparser::parser::ParserError;

use super::script::Script;
use super::{output, screen};
use crate::{Report, sql};

/// Pairs of a phrase from a dependency's error message, and the hint to print below that message.
const HINTS: [(&str, &str); 8] = [
    (
        "Unsupported compound identifier",
        "A nested namespace of a catalog is one name in double quotes: lake.\"sales.emea\".orders.",
    ),
    (
        "Column in QUALIFY",
        "The same holds for the criteria of a skyline, which acts after GROUP BY.",
    ),
    (
        "Transport, ConnectError",
        "Check that the scheduler and its executors are running.",
    ),
    (
        "invalid UTF-8",
        "Save the CSV file as UTF-8, or name it in FROM, which finds its encoding.",
    ),
    ("incorrect number of fields", FIELD_COUNT_HINT),
    ("unequal lengths", FIELD_COUNT_HINT),
    ("Error while parsing value", COLUMN_TYPE_HINT),
    ("Error parsing column", COLUMN_TYPE_HINT),
];
const FIELD_COUNT_HINT: &str = "STORED AS CSV wants as many fields in each line as in the first. Give OPTIONS \
    such as 'format.delimiter', 'format.comment', 'format.newlines_in_values' or \
    'format.truncated_rows', or name the file in FROM, which finds its layout.";
const COLUMN_TYPE_HINT: &str = "STORED AS CSV guesses a column's type from its first rows. Declare the types, \
    raise 'format.schema_infer_max_rec' in OPTIONS, or name the file in FROM, which looks at all rows.";

/// Returns the message of `error`, followed by a hint at its cause if one is known.
pub(crate) fn explain(error: &DataFusionError) -> String {
    let message = describe(error);
    match HINTS.iter().find(|(phrase, _)| message.contains(phrase)) {
        Some((_, hint)) => format!("{message}\n{hint}"),
        None => message,
    }
}

/// Returns the part of the report's warning that is not already in `of_tables`, the warnings about
/// the tables that were read. This keeps a warning from being shown twice.
pub(crate) fn further_warning(report: Report, of_tables: &[String]) -> Option<String> {
    let rest = (of_tables.iter()).fold(report.warning?, |rest, known| rest.replace(known, ""));
    Some(rest.trim().to_owned()).filter(|rest| !rest.is_empty())
}

/// Writes `error` to standard error.
pub(crate) fn print(error: &DataFusionError) {
    let mut message = explain(error);
    // The message may quote a name or a value from a file, with control characters in it.
    if std::io::stderr().is_terminal() {
        message = screen::printable_lines(&message);
    }
    // If standard error is closed, there is nowhere to report that the write failed.
    let _ = writeln!(std::io::stderr(), "Error: {message}");
}

/// Returns the message of `error` without the names of DataFusion's error types and optimizer
/// rules.
fn describe(error: &DataFusionError) -> String {
    if let Some(message) = sql::unknown_column(error) {
        return message;
    }
    match error {
        DataFusionError::SQL(error, _) => match error.as_ref() {
            ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
                message.clone()
            }
            ParserError::RecursionLimitExceeded => "the statement is nested too deeply".into(),
        },
        DataFusionError::Context(context, inner) if context.starts_with("Optimizer rule") => {
            describe(inner)
        }
        DataFusionError::Context(context, inner) => format!("{context}: {}", describe(inner)),
        DataFusionError::Diagnostic(_, inner) => describe(inner),
        DataFusionError::Shared(inner) => describe(inner),
        DataFusionError::ResourcesExhausted(_) => error.to_string(),
        other => other.message().into_owned(),
    }
}

/// Adds to `error` where in `script` it occurred.
///
/// A syntax error gets the text of its line, with a caret under the column. If the script came from
/// a file, the message also starts with the file's name and a line number: that of the syntax
/// error, or else `statement_line`, where the statement starts.
pub(crate) fn locate(
    error: DataFusionError,
    script: &Script,
    statement_line: Option<u64>,
) -> DataFusionError {
    // Callers recognize a closed pipe by its error type, which must therefore stay intact.
    if output::is_closed_pipe(&error) {
        return error;
    }
    let mut message = describe(&error);
    let place =
        position(&message).filter(|_| matches!(error.find_root(), DataFusionError::SQL(..)));
    if let Some((line, column)) = place
        && let Some(text) = sql::without_secrets(&script.text)
            .lines()
            .nth(line.saturating_sub(1))
    {
        // Of a long line, show up to 80 characters as far as the caret, and 120 in all.
        let skipped = column.saturating_sub(80);
        let shown: String = text
            .replace('\t', " ")
            .chars()
            .skip(skipped)
            .take(120)
            .collect();
        message = format!(
            "{message}\n  {shown}\n  {:>width$}",
            "^",
            width = column - skipped
        );
    }
    if let Some((file, line)) = script
        .file
        .as_ref()
        .zip(place.map(|p| p.0 as u64).or(statement_line))
    {
        message = format!("{file}, line {line}: {message}");
    }
    DataFusionError::Execution(message)
}

/// Extracts the line and column from a parser's message, which has them only as text.
fn position(message: &str) -> Option<(usize, usize)> {
    let (line, rest) = message
        .rsplit_once(" at Line: ")?
        .1
        .split_once(", Column: ")?;
    let column = rest.split(|c: char| !c.is_ascii_digit()).next()?;
    Some((line.parse().ok()?, column.parse().ok()?))
}

/// Replaces a Parquet error with one that names the broken file, if that file can be found.
///
/// DataFusion does not say which file has a broken footer, so this checks the footers of the tables
/// that `plan` reads. Any other error is returned unchanged.
pub(crate) async fn name_file(
    error: DataFusionError,
    plan: &LogicalPlan,
    state: &SessionState,
) -> DataFusionError {
    let message = error.to_string();
    if !message.contains("Parquet error") || message.contains("Cannot read ") {
        return error;
    }
    for location in parquet_locations(plan).unwrap_or_default() {
        if let Err(named) = skyline_tables::check_footers(&location, state).await {
            return named;
        }
    }
    error
}

/// Returns the locations of the external table that `plan` creates, or of the Parquet listing
/// tables that it scans.
fn parquet_locations(plan: &LogicalPlan) -> Result<Vec<ListingTableUrl>> {
    if let LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) = plan {
        return table.locations.iter().map(ListingTableUrl::parse).collect();
    }
    let mut locations = Vec::new();
    plan.apply_with_subqueries(|plan| {
        if let LogicalPlan::TableScan(scan) = plan
            && let Some(table) = source_as_provider(&scan.source)?.downcast_ref::<ListingTable>()
            && table.options().format.get_ext() == "parquet"
        {
            locations.extend_from_slice(table.table_paths());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(locations)
}
