//! From text to DataFusion's statements.

use datafusion::common::config::SqlParserOptions;
use datafusion::common::{Result, not_impl_err, plan_datafusion_err, plan_err};
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::parser::ParserError;
#[cfg(feature = "cli")]
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion::sql::sqlparser::tokenizer::{TokenWithSpan, Tokenizer};

use super::{aliases, clause};

fn dialect(options: &SqlParserOptions) -> Result<Box<dyn Dialect>> {
    let name = &options.dialect;
    dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("Unsupported SQL dialect: {name}"))
}

/// The tokens up to the first that is malformed, and the error for that one.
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

pub(crate) fn parse_one(sql: &str, options: &SqlParserOptions) -> Result<Statement> {
    let (tokens, result) = tokenize(sql, options);
    result.and_then(|()| parse(tokens, options))
}

/// Parses one statement, which may have clauses.
pub(crate) fn parse(tokens: Vec<TokenWithSpan>, options: &SqlParserOptions) -> Result<Statement> {
    let (dialect, depth) = (dialect(options)?, options.recursion_limit.get());
    let stock = |tokens| {
        let builder = DFParserBuilder::new(tokens).with_dialect(dialect.as_ref());
        builder
            .with_recursion_limit(depth)
            .build()?
            .parse_statements()
    };
    // The words of the clause are not reserved: whatever DataFusion accepts keeps its meaning.
    let is_suspected = clause::is_suspected(&tokens);
    let mut statements = match is_suspected {
        true => stock(tokens.clone())
            .or_else(|_| stock(clause::rewrite(tokens, dialect.as_ref(), depth)?))?,
        false => stock(tokens)?,
    };
    match (statements.pop_front(), statements.is_empty()) {
        (Some(mut statement), true) => {
            if is_suspected {
                aliases::resolve(&mut statement, options.enable_ident_normalization);
            }
            Ok(statement)
        }
        (Some(_), false) => not_impl_err!("Only one SQL statement can be run at a time"),
        (None, _) => plan_err!("No SQL statement was given"),
    }
}

/// The tokens of each statement of a script. A malformed token fails its own statement only.
#[cfg(feature = "cli")]
pub(crate) fn split(script: &str, options: &SqlParserOptions) -> Vec<Result<Vec<TokenWithSpan>>> {
    let (tokens, result) = tokenize(script, options);
    let parts = tokens.split(|token| token.token == Token::SemiColon);
    let mut statements: Vec<_> = parts.map(|part| Ok(part.to_vec())).collect();
    if let Err(error) = result {
        statements.pop();
        statements.push(Err(error));
    }
    statements.retain(|part| {
        !part
            .as_ref()
            .is_ok_and(|tokens| tokens.iter().all(clause::is_blank))
    });
    statements
}

/// The line that a statement starts at, comments aside.
#[cfg(feature = "cli")]
pub(crate) fn first_line(tokens: &[TokenWithSpan]) -> Option<u64> {
    Some(
        tokens
            .iter()
            .find(|token| !clause::is_blank(token))?
            .span
            .start
            .line,
    )
}

/// Whether the text ends outside any statement, string or comment.
#[cfg(feature = "cli")]
pub(crate) fn is_complete(script: &str, options: &SqlParserOptions) -> bool {
    let (tokens, result) = tokenize(script, options);
    let last = tokens.iter().rfind(|token| !clause::is_blank(token));
    result.is_ok() && last.is_none_or(|token| token.token == Token::SemiColon)
}

#[cfg(test)]
mod tests {
    use datafusion::sql::parser::DFParser;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const WORDS: &str = "SKYLINE skyline APPROX approx OF of SAMPLE ROWS DISTINCT MIN MAX DIFF diff \
        SELECT FROM WHERE QUALIFY AS JOIN UNION ORDER BY LIMIT t a a 0.1 1 - $1 ( ) , , . * ; 'x' \"of\"";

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
                "", "SELECT", "SELECT a FROM", "SELECT a FROM t", "SELECT a FROM t SKYLINE OF",
                "SELECT * FROM (SELECT a FROM t APPROX SKYLINE",
            ]),
            rest in words(8),
        ) {
            let sql = format!("{start} {rest}");
            let ours = parse_one(&sql, &SqlParserOptions::default());
            match DFParser::parse_sql(&sql) {
                Ok(stock) if stock.len() == 1 => prop_assert_eq!(&ours.unwrap(), &stock[0]),
                _ => prop_assert!(ours.is_err() || ours.unwrap().to_string().contains("__skyline_clause")),
            }
        }
    }
}
