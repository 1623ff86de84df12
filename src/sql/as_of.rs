//! Parses the clauses of time travel, in every dialect.
//!
//! ```text
//! table [alias] [FOR] VERSION | SYSTEM_VERSION | TIMESTAMP | SYSTEM_TIME AS OF value [alias]
//! table [alias] AT (VERSION | TIMESTAMP => value) [alias]
//! ```
//!
//! DataFusion's parser knows some of these, and only in a few dialects. So [`rewrite`] disguises a
//! clause as the arguments of a table function, and [`restore`] then moves it to its place in the
//! syntax tree:
//!
//! ```text
//! FROM t a VERSION AS OF 'audit'   ──>   FROM t (__version('audit')) a
//! ```

use std::convert::Infallible;
use std::ops::{ControlFlow, Range};

use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArguments, TableFactor, TableVersion, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::marker;
use super::placement::{follows_operand, is_blank, is_word, previous};

/// The functions that stand for a clause with a version and with a time. Neither exists.
const VERSION: &str = "__version";
const TIME: &str = "__time";

/// One clause among the tokens of a statement.
struct Clause {
    /// [`VERSION`] or [`TIME`].
    function: &'static str,
    /// The indices of the tokens of the version or the time.
    value: Range<usize>,
    /// The index after the clause's last token.
    end: usize,
}

impl Clause {
    /// Returns the clause that starts with the token at `start`, if one does.
    fn at(
        tokens: &[TokenWithSpan],
        start: usize,
        dialect: &dyn Dialect,
        depth: usize,
    ) -> Option<Self> {
        let mut words = (tokens.iter().enumerate().skip(start)).filter(|t| !is_blank(t.1));
        let mut next = || Some(words.next()?.1);
        let is_call = is_word(&tokens[start], "AT");
        if is_call || is_word(&tokens[start], "FOR") {
            next();
        }
        if is_call && next()?.token != Token::LParen {
            return None;
        }
        let function = match next()? {
            word if is_word(word, "VERSION SYSTEM_VERSION") => VERSION,
            word if is_word(word, "TIMESTAMP SYSTEM_TIME") => TIME,
            _ => return None,
        };
        let has_value = match is_call {
            true => next()?.token == Token::RArrow,
            false => is_word(next()?, "AS") && is_word(next()?, "OF"),
        };
        let first = words.next().filter(|_| has_value)?.0;

        let mut parser = Parser::new(dialect)
            .with_recursion_limit(depth)
            .with_tokens_with_locations(tokens[first..].to_vec());
        parser.parse_expr().ok()?;
        let value = first..(first + parser.index()).min(tokens.len());
        if is_call {
            parser.expect_token(&Token::RParen).ok()?;
        }
        Some(Self {
            function,
            value,
            end: (first + parser.index()).min(tokens.len()),
        })
    }
}

/// Returns the index after the name of the table that the token at `start` follows, with or without
/// an alias between them. Returns `None` if what comes before is no table.
fn end_of_name(tokens: &[TokenWithSpan], start: usize) -> Option<usize> {
    let ends_in_name = |index: usize| {
        let last = previous(tokens, index).filter(|_| follows_operand(tokens, index))?;
        matches!(
            tokens[last].token,
            Token::Word(_) | Token::SingleQuotedString(_)
        )
        .then_some(last)
    };
    let last = ends_in_name(start)?;
    let alias = previous(tokens, last).filter(|&word| is_word(&tokens[word], "AS"));
    match (alias, ends_in_name(alias.unwrap_or(last))) {
        (_, Some(name)) => Some(name + 1),
        (None, None) => Some(last + 1),
        (Some(_), None) => None,
    }
}

/// Returns `tokens` with each clause disguised, or `None` if they have no clause. `depth` is the
/// parser's recursion limit.
pub(super) fn rewrite(
    tokens: &[TokenWithSpan],
    dialect: &dyn Dialect,
    depth: usize,
) -> Option<Vec<TokenWithSpan>> {
    let (mut rewritten, mut copied) = (Vec::new(), 0);
    for start in 0..tokens.len() {
        if start >= copied
            && is_word(
                &tokens[start],
                "AT FOR VERSION SYSTEM_VERSION TIMESTAMP SYSTEM_TIME",
            )
            && let Some(clause) = Clause::at(tokens, start, dialect, depth)
            && let Some(name_end) = end_of_name(tokens, start).filter(|&end| end >= copied)
        {
            let here = |token| TokenWithSpan::new(token, tokens[start].span);
            let function = Token::make_word(clause.function, None);
            rewritten.extend_from_slice(&tokens[copied..name_end]);
            rewritten.extend([Token::LParen, function, Token::LParen].map(here));
            rewritten.extend_from_slice(&tokens[clause.value]);
            rewritten.extend([Token::RParen, Token::RParen].map(here));
            rewritten.extend_from_slice(&tokens[name_end..start]);
            copied = clause.end;
        }
    }
    (copied > 0).then(|| [&rewritten, &tokens[copied..]].concat())
}

/// Turns the disguised clauses of `statement` into versions of their tables.
pub(super) fn restore(statement: &mut Statement) {
    marker::visit(statement, &mut Restorer);
}

struct Restorer;

impl VisitorMut for Restorer {
    type Break = Infallible;

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Infallible> {
        if let TableFactor::Table {
            args,
            version: version @ None,
            ..
        } = table
            && let Some([FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Function(call)))]) =
                args.as_ref().map(|args| &args.args[..])
            && let FunctionArguments::List(list) = &call.args
            && let [FunctionArg::Unnamed(FunctionArgExpr::Expr(value))] = &list.args[..]
        {
            *version = match call.name.to_string().as_str() {
                VERSION => Some(TableVersion::VersionAsOf(value.clone())),
                TIME => Some(TableVersion::TimestampAsOf(value.clone())),
                _ => return ControlFlow::Continue(()),
            };
            *args = None;
        }
        ControlFlow::Continue(())
    }
}
