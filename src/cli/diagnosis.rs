//! Adds to an error what DataFusion leaves out: the place, the file, and what to do.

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

/// A phrase in an error of a dependency, and its likely cause.
const HINTS: [(&str, &str); 7] = [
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
    ("incorrect number of fields", RAGGED),
    ("unequal lengths", RAGGED),
    ("Error while parsing value", RETYPE),
    ("Error parsing column", RETYPE),
];
const RAGGED: &str = "STORED AS CSV wants as many fields in each line as in the first. Give OPTIONS \
    such as 'format.delimiter', 'format.comment', 'format.newlines_in_values' or \
    'format.truncated_rows', or name the file in FROM, which finds its layout.";
const RETYPE: &str = "STORED AS CSV guesses a column's type from its first rows. Declare the types, \
    raise 'format.schema_infer_max_rec' in OPTIONS, or name the file in FROM, which looks at all rows.";

/// The message, with a hint at its cause if one is known.
pub(crate) fn explain(error: &DataFusionError) -> String {
    let message = describe(error);
    match HINTS.iter().find(|(phrase, _)| message.contains(phrase)) {
        Some((_, hint)) => format!("{message}\n{hint}"),
        None => message,
    }
}

/// What a report warns of, besides these warnings of its tables.
pub(crate) fn further_warning(report: Report, of_tables: &[String]) -> Option<String> {
    let rest = (of_tables.iter()).fold(report.warning?, |rest, known| rest.replace(known, ""));
    Some(rest.trim().to_owned()).filter(|rest| !rest.is_empty())
}

pub(crate) fn print(error: &DataFusionError) {
    let mut message = explain(error);
    // It may quote a name or a value from a file.
    if std::io::stderr().is_terminal() {
        message = screen::printable_lines(&message);
    }
    // With standard error closed too, nobody is left to tell.
    let _ = writeln!(std::io::stderr(), "Error: {message}");
}

/// The message without the names of DataFusion's error types and optimizer rules.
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

/// Shows the line that a syntax error is in. Other errors get the line their statement starts at.
pub(crate) fn locate(
    error: DataFusionError,
    script: &Script,
    statement_line: Option<u64>,
) -> DataFusionError {
    if output::is_closed_pipe(&error) {
        return error;
    }
    let mut message = describe(&error);
    let place =
        position(&message).filter(|_| matches!(error.find_root(), DataFusionError::SQL(..)));
    if let Some((line, column)) = place
        && let Some(text) = script.text.lines().nth(line.saturating_sub(1))
    {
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

/// The parser gives a position only as text.
fn position(message: &str) -> Option<(usize, usize)> {
    let (line, rest) = message
        .rsplit_once(" at Line: ")?
        .1
        .split_once(", Column: ")?;
    let column = rest.split(|c: char| !c.is_ascii_digit()).next()?;
    Some((line.parse().ok()?, column.parse().ok()?))
}

/// DataFusion does not say which file has a broken footer, so this looks for it.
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
