//! Turns SQL text into DataFusion's statements, in which a marker stands for each skyline clause.
//!
//! Tokenizing and parsing are separate steps, so that a front end can split a script into
//! statements, or rewrite placeholders, between them. Tokens keep their positions in the whole
//! text, and errors point there.

#[cfg(feature = "cli")]
use std::borrow::Cow;

#[cfg(feature = "cli")]
use datafusion::common::config;
use datafusion::common::config::SqlParserOptions;
use datafusion::common::{Result, not_impl_err, plan_datafusion_err, plan_err};
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::parser::ParserError;
#[cfg(feature = "cli")]
use datafusion::sql::sqlparser::tokenizer::{Location, Token};
use datafusion::sql::sqlparser::tokenizer::{TokenWithSpan, Tokenizer};

#[cfg(feature = "cli")]
use super::placement::{is_blank, is_word};
use super::{as_of, attach, clause};

fn dialect(options: &SqlParserOptions) -> Result<Box<dyn Dialect>> {
    let name = &options.dialect;
    dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("Unsupported SQL dialect: {name}"))
}

/// Returns the tokens of `sql` up to the first that is malformed, and the error for that one. A
/// leading byte order mark is skipped.
pub(crate) fn tokenize(sql: &str, options: &SqlParserOptions) -> (Vec<TokenWithSpan>, Result<()>) {
    let mut tokens = Vec::new();
    let result = dialect(options).and_then(|dialect| {
        let mut tokenizer = Tokenizer::new(dialect.as_ref(), sql.trim_start_matches('\u{feff}'));
        Ok(tokenizer
            .tokenize_with_location_into_buf(&mut tokens)
            .map_err(ParserError::from)?)
    });
    (tokens, result)
}

/// Tokenizes and [parses](parse) a text that must hold exactly one statement.
pub(crate) fn parse_one(sql: &str, options: &SqlParserOptions) -> Result<Statement> {
    let (tokens, result) = tokenize(sql, options);
    result.and_then(|()| parse(tokens, options))
}

/// Parses one statement, which may have clauses. Only [`plan`](super::plan) can plan a statement
/// that has one.
pub(crate) fn parse(tokens: Vec<TokenWithSpan>, options: &SqlParserOptions) -> Result<Statement> {
    if let Some(statement) = attach::parse(&tokens, options.enable_ident_normalization) {
        return statement;
    }
    let (dialect, depth) = (dialect(options)?, options.recursion_limit.get());
    let stock = |tokens| {
        let builder = DFParserBuilder::new(tokens).with_dialect(dialect.as_ref());
        builder
            .with_recursion_limit(depth)
            .build()?
            .parse_statements()
    };
    // The words of the clause are not reserved. The tokens are rewritten only if DataFusion refuses
    // them, so whatever it accepts keeps its meaning.
    let with_clauses = |tokens: Vec<_>| match clause::may_be_present(&tokens) {
        true => stock(tokens.clone()).or_else(|_| {
            let tokens = clause::rewrite(tokens, dialect.as_ref(), depth)?;
            stock(tokens.clone()).map_err(|error| clause::reword(error, &tokens))
        }),
        false => stock(tokens),
    };
    let mut statements = match as_of::rewrite(&tokens, dialect.as_ref(), depth) {
        Some(disguised) => stock(tokens).or_else(|_| {
            let mut statements = with_clauses(disguised)?;
            statements.iter_mut().for_each(as_of::restore);
            Result::<_>::Ok(statements)
        })?,
        None => with_clauses(tokens)?,
    };
    match (statements.pop_front(), statements.is_empty()) {
        (Some(statement), true) => Ok(statement),
        (Some(_), false) => not_impl_err!("Only one SQL statement can be run at a time"),
        (None, _) => plan_err!("No SQL statement was given"),
    }
}

/// Splits a script into the tokens of each statement, without the semicolons.
///
/// A malformed token does not fail the statements before it. Its error is the last item.
#[cfg(feature = "cli")]
pub(crate) fn split(script: &str, options: &SqlParserOptions) -> Vec<Result<Vec<TokenWithSpan>>> {
    let (mut statements, mut options) = (Vec::new(), options.clone());
    let mut script = Cow::from(script.trim_start_matches('\u{feff}'));
    'dialects: loop {
        let (tokens, result) = tokenize(&script, &options);
        for part in tokens.split_inclusive(|token| token.token == Token::SemiColon) {
            let (statement, end) = match part {
                [statement @ .., last] if last.token == Token::SemiColon => {
                    (statement, Some(last.span.end))
                }
                _ if result.is_err() => break,
                _ => (part, None),
            };
            if !statement.iter().all(is_blank) {
                statements.push(Ok(statement.to_vec()));
            }
            // Quotes and comments differ between dialects, so the rest of the script is tokenized
            // again after a statement that changes the dialect.
            if let Some((dialect, end)) = chosen_dialect(statement).zip(end) {
                (script, options.dialect) = (blanked(&script, end).into(), dialect);
                continue 'dialects;
            }
        }
        statements.extend(result.err().map(Err));
        return statements;
    }
}

/// Returns the dialect that `statement` switches to, if it is a `SET` or a `RESET` of the dialect.
#[cfg(feature = "cli")]
fn chosen_dialect(statement: &[TokenWithSpan]) -> Option<config::Dialect> {
    let mut tokens = statement.iter().filter(|token| !is_blank(token));
    let verb = tokens.next().filter(|verb| is_word(verb, "SET RESET"))?;
    // The setting's name is five tokens: three words and two periods.
    let name: String = tokens.by_ref().take(5).map(ToString::to_string).collect();
    if !name.eq_ignore_ascii_case("datafusion.sql_parser.dialect") {
        return None;
    }
    if is_word(verb, "RESET") {
        return Some(config::Dialect::default());
    }
    let value = tokens.next_back()?.to_string();
    value.trim_matches(['\'', '"']).parse().ok()
}

/// Returns the script with white space in place of all text before `end`, so that the rest keeps
/// its lines and columns.
#[cfg(feature = "cli")]
fn blanked(script: &str, end: Location) -> String {
    let (lines, columns) = (end.line as usize - 1, end.column as usize - 1);
    let rest = script
        .split_inclusive('\n')
        .skip(lines)
        .flat_map(str::chars);
    "\n".repeat(lines) + &" ".repeat(columns) + &rest.skip(columns).collect::<String>()
}

/// Returns the line on which a statement starts, not counting the comments before it.
#[cfg(feature = "cli")]
pub(crate) fn first_line(tokens: &[TokenWithSpan]) -> Option<u64> {
    Some(
        tokens
            .iter()
            .find(|token| !is_blank(token))?
            .span
            .start
            .line,
    )
}

/// Returns whether the text ends outside any statement, string or comment, so that a shell need not
/// ask for another line.
#[cfg(feature = "cli")]
pub(crate) fn is_complete(script: &str, options: &SqlParserOptions) -> bool {
    let (tokens, result) = tokenize(script, options);
    let last = tokens.iter().rfind(|token| !is_blank(token));
    result.is_ok() && last.is_none_or(|token| token.token == Token::SemiColon)
}

#[cfg(test)]
mod tests {
    use datafusion::sql::parser::DFParser;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const WORDS: &str = "THEN PICK PER GROUP WITHIN SECONDS SKYLINE skyline APPROX approx OF of SAMPLE ROWS DISTINCT MIN MAX DIFF diff \
        SELECT FROM WHERE QUALIFY AS JOIN UNION ORDER BY LIMIT t a a 0.1 1 - $1 ( ) , , . * ; 'x' \"of\"";

    /// Generates fewer than `most` words of [`WORDS`], in any order.
    fn words(most: usize) -> impl Strategy<Value = String> {
        let word = prop::sample::select(WORDS.split_whitespace().collect::<Vec<_>>());
        prop::collection::vec(word, 0..most).prop_map(|words| words.join(" "))
    }

    proptest! {
        #![proptest_config(Config {
            cases: 10_000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        })]

        #[test]
        fn never_panics_and_leaves_stock_statements_as_they_were(
            start in prop::sample::select(vec![
                "", "SELECT", "FROM t", "(SELECT a FROM t)", "DELETE FROM t", "SELECT a FROM", "SELECT a FROM t", "SELECT a FROM t SKYLINE OF",
                "SELECT * FROM (SELECT a FROM t APPROX SKYLINE",
            ]),
            rest in words(8),
        ) {
            let sql = format!("{start} {rest}");
            let ours = parse_one(&sql, &SqlParserOptions::default());
            match DFParser::parse_sql(&sql) {
                Ok(stock) if stock.len() == 1 => prop_assert_eq!(&ours.unwrap(), &stock[0]),
                _ => match ours {
                    Ok(statement) => prop_assert!(statement.to_string().contains("__skyline_clause")),
                    Err(error) => {
                        let message = error.to_string();
                        prop_assert!(!message.contains("__"), "{}", message);
                        prop_assert!(sql.contains("QUALIFY") || !message.contains("QUALIFY"), "{}", message);
                    }
                },
            }
        }
    }
}
