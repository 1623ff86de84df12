//! Parses a client's statement, with its parameters numbered and its size measured.

use std::ops::ControlFlow;

use datafusion::common::TableReference;
use datafusion::common::config::SqlParserOptions;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{ObjectName, visit_relations};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::{Result, status};
use crate::sql;

/// The most operators and keywords in a statement. The parser limits nested parentheses, but builds
/// `a + a + ...` into a tree of any depth, and the planning of that tree cannot be interrupted.
const MOST_OPERATORS: usize = 1000;

/// A statement that has been parsed, and not yet checked or planned.
pub(super) struct Parsed {
    pub statement: Statement,
    /// The number of its operators and keywords.
    pub operators: usize,
    /// Whether the statement has parameters, in any style.
    pub has_parameters: bool,
    /// The names, such as `$price`, that `$1`, `$2` and so on stand for. It is empty if the
    /// parameters have no names.
    pub parameter_names: Vec<String>,
}

/// Parses one statement. Fails if it has too many operators to be parsed safely.
pub(super) fn parse(sql: &str, options: &SqlParserOptions) -> Result<Parsed> {
    let (mut tokens, tokenized) = sql::tokenize(sql, options);
    tokenized.map_err(status::of)?;
    let operators = tokens.iter().filter(|token| is_operator(token)).count();
    check_operators(operators)?;
    let placeholders = tokens
        .iter_mut()
        .filter_map(|token| match &mut token.token {
            Token::Placeholder(name) => Some(name),
            _ => None,
        });
    let placeholders: Vec<_> = placeholders.collect();
    let has_parameters = !placeholders.is_empty();
    let parameter_names = number(placeholders)?;
    Ok(Parsed {
        statement: sql::parse(tokens, options).map_err(status::of)?,
        operators,
        has_parameters,
        parameter_names,
    })
}

/// Fails if a statement with this many operators and keywords is too large to plan.
pub(super) fn check_operators(operators: usize) -> Result<()> {
    if operators > MOST_OPERATORS {
        return Err(status::invalid(format!(
            "the statement is too complex: the limit is {MOST_OPERATORS} operators and keywords, \
             with those of a temporary view counted at each use"
        )));
    }
    Ok(())
}

/// Returns the name of a table as DataFusion reads it, in lower case unless it is quoted.
pub(super) fn table_name(name: &ObjectName, options: &SqlParserOptions) -> Result<TableReference> {
    object_name_to_table_reference(name.clone(), options.enable_ident_normalization)
        .map_err(status::of)
}

/// Counts the places in which `statement` has `name` as a table.
pub(super) fn uses(
    statement: &Statement,
    name: &TableReference,
    options: &SqlParserOptions,
) -> usize {
    match statement {
        Statement::Explain(explain) => uses(&explain.statement, name, options),
        Statement::Statement(statement) => {
            let mut count = 0;
            let _ = visit_relations(statement.as_ref(), |used| {
                count += usize::from(table_name(used, options).is_ok_and(|used| used == *name));
                ControlFlow::<()>::Continue(())
            });
            count
        }
        _ => 0,
    }
}

/// Returns whether `token` counts towards [`MOST_OPERATORS`]. Names, literals and the punctuation
/// of lists do not, so that a long `IN` list or select list is accepted.
fn is_operator(token: &TokenWithSpan) -> bool {
    use Token::*;
    match &token.token {
        Word(word) => !matches!(word.keyword, Keyword::NoKeyword | Keyword::AS),
        Whitespace(_) | Number(..) | SingleQuotedString(_) | Placeholder(_) => false,
        Comma | Period | LParen | RParen | RBracket => false,
        _ => true,
    }
}

/// The three ways to write a parameter: `?`, `$1` and `$name`.
#[derive(Clone, Copy, PartialEq)]
enum Style {
    Anonymous,
    Numbered,
    Named,
}

impl Style {
    fn of(placeholder: &str) -> Self {
        let is_name = |name: &str| name.contains(|letter: char| !letter.is_ascii_digit());
        match placeholder.strip_prefix('$') {
            Some(name) if is_name(name) => Self::Named,
            _ if placeholder == "?" => Self::Anonymous,
            _ => Self::Numbered,
        }
    }
}

/// Rewrites `?` and `$name` as `$1`, `$2` and so on, in the order in which they first appear, and
/// returns the names in that order. Fails if the statement mixes styles.
fn number(placeholders: Vec<&mut String>) -> Result<Vec<String>> {
    let mut names = Vec::new();
    let Some(first) = placeholders.first() else {
        return Ok(names);
    };
    let style = Style::of(first);
    if let Some(other) = placeholders.iter().find(|other| Style::of(other) != style) {
        return Err(status::invalid(format!(
            "the statement has both {first} and {other}: write all parameters in one way"
        )));
    }
    for (place, placeholder) in placeholders.into_iter().enumerate() {
        let index = match style {
            Style::Numbered => continue,
            Style::Anonymous => place,
            Style::Named => {
                let known = names.iter().position(|name| name == &*placeholder);
                known.unwrap_or_else(|| {
                    names.push(placeholder.clone());
                    names.len() - 1
                })
            }
        };
        *placeholder = format!("${}", index + 1);
    }
    Ok(names)
}
