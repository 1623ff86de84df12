//! Words a short message for a column that does not exist.
//!
//! DataFusion's message lists every column, each with its table's name, which for a file is its
//! path. Ours suggests the nearest name, or else lists the first few:
//!
//! ```text
//! No field named prcie. Did you mean price?
//! No field named x. The columns are name, city, price.
//! ```
//!
//! The error itself stays as it is, since embedders match on it. A front end calls
//! [`unknown_column`] when it shows the error.

use std::borrow::Cow;

use datafusion::common::utils::datafusion_strsim::levenshtein;
use datafusion::common::utils::quote_identifier;
use datafusion::common::{Column, DataFusionError, SchemaError};
use datafusion::sql::sqlparser::ast::Expr;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::{RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_TABLE_ALIAS};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;

/// The length at which a list of columns takes no further name, and at which one name is cut.
const MOST_LISTED_BYTES: usize = 120;

/// The advice for a table that seems to be a text file, whose column names rest on a guess.
const HEADER_ADVICE: &str = "If the wrong line was taken for the header, set skyline.text.skip or \
    skyline.text.header.";

/// Returns the short message for an error about an unknown column, or `None` for any other error.
pub(crate) fn unknown_column(error: &DataFusionError) -> Option<String> {
    let DataFusionError::SchemaError(error, _) = error.find_root() else {
        return None;
    };
    let SchemaError::FieldNotFound {
        field,
        valid_fields,
    } = error.as_ref()
    else {
        return None;
    };

    let advice = match nearest(field, valid_fields) {
        Some(meant) => suggestion(field, meant, valid_fields),
        None => listing(field, valid_fields),
    };
    Some(format!("No field named {}.{advice}", qualified(field)))
}

/// Returns `name` as it must be written in a statement, which is in double quotes if it needs them.
pub(crate) fn written(name: &str) -> Cow<'_, str> {
    match quote_identifier(name) {
        Cow::Borrowed(bare) if is_reserved(bare) => format!("\"{bare}\"").into(),
        other => other,
    }
}

/// Returns whether `name` is a keyword that cannot name a column without quotes. Most keywords,
/// such as `year`, can.
fn is_reserved(name: &str) -> bool {
    let Token::Word(word) = Token::make_word(name, None) else {
        return true;
    };
    let parser = Parser::new(&GenericDialect).try_with_sql(name);
    let alone = parser.and_then(|mut parser| parser.parse_expr());
    !matches!(alone, Ok(Expr::Identifier(_)))
        || ["all", "distinct", "top"].contains(&name)
        || RESERVED_FOR_COLUMN_ALIAS.contains(&word.keyword)
        || RESERVED_FOR_TABLE_ALIAS.contains(&word.keyword)
}

/// Returns the column's table, unless that is a path or a name that the user did not choose.
fn table(column: &Column) -> Option<&str> {
    let table = column.relation.as_ref()?.table();
    (!table.contains(['/', '\\', '.', '(', '?']) && table != "-").then_some(table)
}

/// Returns the column as it must be written, with its table if that is worth showing.
fn qualified(column: &Column) -> String {
    match table(column) {
        Some(table) => format!("{}.{}", written(table), written(&column.name)),
        None => written(&column.name).into(),
    }
}

/// Returns the one of `columns` that the unknown `field` most likely means, if any is near.
///
/// A name is near if it is a slip, with at most two edits in five characters or two letters
/// swapped, or if one of the two names contains the other. Slips come first. Capitals, spaces,
/// hyphens and underscores are ignored, and the table only breaks ties.
fn nearest<'a>(field: &Column, columns: &'a [Column]) -> Option<&'a Column> {
    let plain = |name: &str| name.to_lowercase().replace([' ', '_', '-'], "");
    let sorted = |name: &str| {
        let mut letters: Vec<_> = name.chars().collect();
        letters.sort_unstable();
        letters
    };
    let wanted = plain(&field.name);
    let letters = sorted(&wanted);

    let rank = |column: &'a Column| {
        let name = plain(&column.name);
        let lengths = [letters.len(), name.chars().count()];
        let mut edits = levenshtein(&wanted, &name);
        // Two letters that changed places count as one edit.
        let is_swap = edits == 2 && sorted(&name) == letters;
        edits -= usize::from(is_swap);
        let is_slip = is_swap || edits * 5 <= lengths[0].max(lengths[1]) * 2;
        let is_part =
            lengths[0].min(lengths[1]) >= 3 && (name.contains(&wanted) || wanted.contains(&name));
        let is_elsewhere = column.relation != field.relation && field.relation.is_some();
        let rank = (!is_slip, edits, column.name != field.name, is_elsewhere);
        (is_slip || is_part).then_some((rank, column))
    };
    let others = columns.iter().filter(|column| *column != field);
    Some(others.filter_map(rank).min_by_key(|ranked| ranked.0)?.1)
}

/// Returns the "Did you mean" sentence for `meant`. The sentence names the table if the user named
/// one, or if another table has a column of the same name.
fn suggestion(field: &Column, meant: &Column, columns: &[Column]) -> String {
    let is_rival = |other: &Column| {
        other.name == meant.name && other.relation.is_some() && other.relation != meant.relation
    };
    let name = match field.relation.is_some() || columns.iter().any(is_rival) {
        true => qualified(meant),
        false => written(&meant.name).into(),
    };
    let why = match name.ends_with('"') && meant.name != field.name {
        true => " Such a name needs its double quotes.",
        false => "",
    };
    format!(" Did you mean {name}?{why}")
}

/// Returns a list of the first columns, with advice on the likely cause, for when no name is near.
fn listing(field: &Column, columns: &[Column]) -> String {
    // A clause that sees both the select list and the input has some columns twice.
    let mut seen = std::collections::HashSet::new();
    let mut names = (columns.iter().map(|column| &column.name))
        .filter(|name| **name != field.name && seen.insert(*name));
    let mut list = String::new();
    while list.len() < MOST_LISTED_BYTES
        && let Some(name) = names.next()
    {
        let comma = if list.is_empty() { "" } else { ", " };
        let name = written(name);
        let start = &name[..name.floor_char_boundary(MOST_LISTED_BYTES)];
        let rest = if start.len() < name.len() { "…" } else { "" };
        list += &format!("{comma}{start}{rest}");
    }
    let mut advice = match names.count() {
        _ if list.is_empty() => String::new(),
        0 => format!(" The columns are {list}."),
        more => format!(" The columns are {list} and {more} more."),
    };

    let is_text = |column: &Column| {
        let table = column.relation.as_ref().map_or("", |table| table.table());
        column.name == "column_1" || table.ends_with(".csv") || table.ends_with(".tsv")
    };
    if field.relation.is_none() && quote_identifier(&field.name) != field.name {
        advice += "\nDouble quotes are for names. Put text in single quotes.";
    }
    if columns.iter().any(is_text) {
        advice += &format!("\n{HEADER_ADVICE}");
    }
    advice
}
