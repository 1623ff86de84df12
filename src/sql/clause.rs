//! Rewrites the clause, token by token, into a [marker](super::marker) that DataFusion can parse.
//!
//! DataFusion's parser has no hook for a clause. Rewriting tokens keeps the positions of the user's
//! own text for errors, and the clause then parses wherever `QUALIFY` does:
//!
//! ```text
//! SELECT ... APPROX SKYLINE 0.01 0.05 OF a, b MAX
//! SELECT ... QUALIFY __skyline_clause('approx', 'all', 0.01, 0.05, (a), 'MIN', (b), 'MAX')
//! ```

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};

use super::marker;
use super::placement::{self, clause_start, is, may_follow, scope_end};
use crate::dominance::Direction;
use crate::logical::{Form, check_criteria_count};

pub(super) fn is_suspected(tokens: &[TokenWithSpan]) -> bool {
    tokens.iter().any(|token| is(token, "SKYLINE"))
}

pub(super) fn rewrite(
    mut tokens: Vec<TokenWithSpan>,
    dialect: &dyn Dialect,
    depth: usize,
) -> Result<Vec<TokenWithSpan>> {
    // Last first, so that a clause inside a criterion is plain SQL by the time that is parsed.
    let mut end = tokens.len();
    while let Some(word) = tokens[..end].iter().rposition(|token| is(token, "SKYLINE")) {
        end = word;
        let Some((start, is_approx)) = clause_start(&tokens, word) else {
            continue;
        };
        let (at, missing) = placement::missing_words(&tokens, start)?;

        let rest = tokens[word + 1..scope_end(&tokens, word)].to_vec();
        let mut parser = Parser::new(dialect)
            .with_recursion_limit(depth)
            .with_tokens_with_locations(rest);
        let clause = Clause::parse(&mut parser, is_approx, tokens[word].span)
            .map_err(|error| reword(error, &tokens))?;
        let stop = (word + 1 + parser.index()).min(scope_end(&tokens, word));

        let missing = clause.words(missing);
        end = start + missing.len();
        tokens.splice(start..stop, clause.marker());
        tokens.splice(at..at, missing);
    }
    Ok(tokens)
}

/// If the parser stopped at one of our tokens, its error would name words that nobody wrote.
pub(super) fn reword(error: DataFusionError, rewritten: &[TokenWithSpan]) -> DataFusionError {
    if let DataFusionError::SQL(cause, _) = error.find_root()
        && let ParserError::ParserError(message) = cause.as_ref()
        && let Some(ours) = rewritten.iter().find(|token| {
            is(token, marker::NAME) && message.ends_with(&token.span.start.to_string())
        })
    {
        return placement::misplaced(ours.span.start);
    }
    error
}

struct Clause {
    span: Span,
    form: Form,
    distinct: bool,
    /// The tokens of each argument after the first two.
    args: Vec<Vec<TokenWithSpan>>,
}

impl Clause {
    /// Parses what follows `SKYLINE`.
    fn parse(parser: &mut Parser, is_approx: bool, span: Span) -> Result<Self> {
        let mut clause = Self {
            span,
            form: Form::Exact,
            distinct: false,
            args: Vec::new(),
        };
        if is_approx {
            clause.parse_parameters(parser)?;
        }
        if parser.parse_keyword(Keyword::OF) {
            clause.distinct = parser.parse_keyword(Keyword::DISTINCT);
            clause.parse_criterion(parser)?;
            while parser.consume_token(&Token::Comma) {
                clause.parse_criterion(parser)?;
            }
        } else if !is_approx {
            return expected(parser, "OF after SKYLINE");
        }
        let next = parser.peek_token_ref();
        if may_follow(next) {
            Ok(clause)
        } else if is(next, "QUALIFY") {
            expected(
                parser,
                "the end of the SELECT (a QUALIFY belongs in an outer query)",
            )
        } else if is(next, "WHERE GROUP HAVING WINDOW") {
            expected(
                parser,
                &format!("{next} before the skyline clause, not after it"),
            )
        } else if clause.has_criteria() {
            expected(
                parser,
                "MIN, MAX, DIFF, a comma, or the end of the skyline clause",
            )
        } else {
            expected(parser, "OF, or the end of the skyline clause")
        }
    }

    fn has_criteria(&self) -> bool {
        self.args.len() > self.form.parameters()
    }

    fn parse_parameters(&mut self, parser: &mut Parser) -> Result<()> {
        self.form = Form::Approx;
        if parser.parse_keyword(Keyword::SAMPLE) {
            self.form = Form::Sample;
            self.parse_number(parser, "the number of rows to sample", "BIGINT")?;
            parser.expect_one_of_keywords(&[Keyword::ROWS, Keyword::ROW])?;
            return Ok(());
        }
        let has_parentheses = parser.consume_token(&Token::LParen);
        self.parse_number(
            parser,
            "epsilon and delta, as in APPROX SKYLINE 0.01 0.05",
            "DOUBLE",
        )?;
        let _ = parser.consume_token(&Token::Comma);
        self.parse_number(
            parser,
            "delta, a number between 0 and 1 such as 0.05",
            "DOUBLE",
        )?;
        if has_parentheses {
            parser.expect_token(&Token::RParen)?;
        }
        Ok(())
    }

    /// A number or a placeholder. Its range is checked later, once placeholders have values.
    fn parse_number(&mut self, parser: &mut Parser, what: &str, type_name: &str) -> Result<()> {
        let start = parser.index();
        let _ = parser.consume_token(&Token::Minus);
        let is_placeholder = match parser.peek_token_ref().token {
            Token::Number(..) => false,
            Token::Placeholder(_) | Token::Colon | Token::AtSign => true,
            _ => return expected(parser, what),
        };
        parser.parse_value()?;
        let mut number = consumed(parser, start);
        if is_placeholder {
            // The cast tells clients of prepared statements which type to send.
            number.splice(..0, self.words("CAST ("));
            number.extend(self.words(&format!("AS {type_name} )")));
        }
        self.args.push(number);
        Ok(())
    }

    fn parse_criterion(&mut self, parser: &mut Parser) -> Result<()> {
        check_criteria_count(self.args.len().saturating_sub(self.form.parameters()) / 2 + 1)?;
        let (start, first) = (parser.index(), parser.peek_token());
        if first.token == Token::EOF
            || (is(&first, "ORDER") && is(parser.peek_nth_token_ref(1), "BY"))
        {
            return expected(
                parser,
                "a criterion, as in SKYLINE OF price MIN, rating MAX",
            );
        }
        parser.parse_expr()?;
        // Without parentheses, some dialects take `city = 'Oslo'` for a named argument.
        self.args
            .push([self.words("("), consumed(parser, start), self.words(")")].concat());
        let direction = match &parser.peek_token_ref().token {
            Token::Word(word) if word.quote_style.is_none() => Direction::parse(&word.value),
            _ => None,
        };
        if direction.is_some() {
            parser.advance_token();
        }
        self.args.push(vec![
            self.text(direction.unwrap_or(Direction::Min).keyword()),
        ]);
        Ok(())
    }

    fn marker(&self) -> Vec<TokenWithSpan> {
        let mut call = self.words(&format!("QUALIFY {} (", marker::NAME));
        call.push(self.text(self.form.name()));
        let quantifier = vec![self.text(if self.distinct { "distinct" } else { "all" })];
        for arg in [&quantifier].into_iter().chain(&self.args) {
            call.extend(self.words(",").into_iter().chain(arg.iter().cloned()));
        }
        call.extend(self.words(")"));
        call
    }

    /// Tokens of our own, at the position of the word `SKYLINE`.
    fn words(&self, words: &str) -> Vec<TokenWithSpan> {
        let token = |word| match word {
            "(" => Token::LParen,
            ")" => Token::RParen,
            "," => Token::Comma,
            "*" => Token::Mul,
            "=" => Token::Eq,
            "1" => Token::Number("1".into(), false),
            word => Token::make_word(word, None),
        };
        words
            .split_whitespace()
            .map(|word| TokenWithSpan::new(token(word), self.span))
            .collect()
    }

    fn text(&self, text: &str) -> TokenWithSpan {
        TokenWithSpan::new(Token::SingleQuotedString(text.into()), self.span)
    }
}

fn consumed(parser: &Parser, start: usize) -> Vec<TokenWithSpan> {
    let tokens = (start..parser.index()).map(|index| parser.token_at(index).clone());
    tokens.filter(|token| token.token != Token::EOF).collect()
}

/// The end of the text has no position of its own, so it borrows that of the last token.
fn expected<T>(parser: &Parser, what: &str) -> Result<T> {
    let mut found = parser.peek_token();
    if found.token == Token::EOF
        && let Some(last) = consumed(parser, 0).pop()
    {
        found.span = Span::new(last.span.end, last.span.end);
    }
    Ok(parser.expected(what, found)?)
}
