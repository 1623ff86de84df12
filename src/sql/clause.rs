//! Parses the skyline clause, and rewrites its tokens into a [marker](super::marker) that
//! DataFusion can parse.
//!
//! DataFusion's parser has no hook for a clause. Rewriting tokens, as opposed to text, keeps the
//! positions of the user's own words for errors. The clause then parses wherever `QUALIFY` does:
//!
//! ```text
//! SELECT ... APPROX SKYLINE 0.01 0.05 OF a, b MAX
//! SELECT ... QUALIFY __skyline_clause('approx', 'all', 'all', 'all', 0.01, 0.05,
//!                                     (a), 'MIN', (b), 'MAX')
//! ```
//!
//! This is the grammar, in which each number may also be a placeholder:
//!
//! ```text
//! clause    = exact | approx
//! exact     = SKYLINE criteria [PICK k]
//! approx    = APPROX SKYLINE guarantee [options] [criteria] [PICK k]
//!           | APPROX SKYLINE SAMPLE m (ROWS | ROW) [criteria] [PICK k]
//! guarantee = ε [","] δ | "(" ε [","] δ ")"
//! options   = PER GROUP [WITHIN n unit] | WITHIN n unit [PER GROUP]
//! criteria  = OF [DISTINCT] chain {"," chain}
//! chain     = expression DIFF
//!           | expression [MIN | MAX] TOLERANCE expression
//!           | expression [MIN | MAX] {THEN expression [MIN | MAX]}
//! ```

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};

use super::marker;
use super::placement::{self, clause_start, is_per_group, is_word, may_follow, scope_end};
use crate::logical::{ClauseForm, WithinUnit, check_criteria_count};
use skyline_core::dominance::Direction;

/// The words that follow "Expected:" in the error for a misplaced `PER GROUP`.
const PER_GROUP_PLACE: &str =
    "PER GROUP right after epsilon and delta, as in APPROX SKYLINE 0.01 0.05 PER GROUP OF";

/// Returns whether the tokens have the word `SKYLINE`, without which they have no clause.
pub(super) fn may_be_present(tokens: &[TokenWithSpan]) -> bool {
    tokens.iter().any(|token| is_word(token, "SKYLINE"))
}

/// Replaces each clause in `tokens` with its marker. `depth` is the parser's recursion limit.
pub(super) fn rewrite(
    mut tokens: Vec<TokenWithSpan>,
    dialect: &dyn Dialect,
    depth: usize,
) -> Result<Vec<TokenWithSpan>> {
    // Clauses are rewritten from the last to the first, so that a clause in a subquery of a
    // criterion is plain SQL by the time that the criterion is parsed.
    let mut end = tokens.len();
    while let Some(word) = tokens[..end]
        .iter()
        .rposition(|token| is_word(token, "SKYLINE"))
    {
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
        // The search goes on before the marker, which the missing words move to the right.
        end = start + missing.len();
        tokens.splice(start..stop, clause.marker());
        tokens.splice(at..at, missing);
    }
    Ok(tokens)
}

/// Replaces a parser's error that points at a marker with the error for a misplaced clause. The
/// original would name words, such as `QUALIFY`, that the user never wrote.
pub(super) fn reword(error: DataFusionError, rewritten: &[TokenWithSpan]) -> DataFusionError {
    if let DataFusionError::SQL(cause, _) = error.find_root()
        && let ParserError::ParserError(message) = cause.as_ref()
        && let Some(ours) = rewritten.iter().find(|token| {
            is_word(token, marker::NAME) && message.ends_with(&token.span.start.to_string())
        })
    {
        return placement::misplaced(ours.span.start);
    }
    error
}

/// A parsed clause whose expressions are still tokens, ready to be copied into the marker.
struct Clause {
    /// The position of the word `SKYLINE`, which all tokens that we make up share.
    span: Span,
    form: ClauseForm,
    distinct: bool,
    picks: bool,
    per_group: bool,
    /// The tokens of each parameter: those of the form, and then the k of `PICK k`.
    parameters: Vec<Vec<TokenWithSpan>>,
    criteria: Vec<Criterion>,
}

/// One criterion of a [`Clause`], or one link of a chain.
struct Criterion {
    expr: Vec<TokenWithSpan>,
    direction: Direction,
    tolerance: Option<Vec<TokenWithSpan>>,
}

impl Clause {
    /// Parses what follows the word `SKYLINE`. `is_approx` says whether `APPROX` came before it.
    fn parse(parser: &mut Parser, is_approx: bool, span: Span) -> Result<Self> {
        let mut clause = Self {
            span,
            form: ClauseForm::Exact,
            distinct: false,
            picks: false,
            per_group: false,
            parameters: Vec::new(),
            criteria: Vec::new(),
        };
        if is_approx {
            clause.parse_parameters(parser)?;
        }
        if clause.form == ClauseForm::Approx {
            clause.parse_options(parser)?;
        }
        // Only a clause with `APPROX` may leave out `OF`. A misplaced `WITHIN` or `PER GROUP` is
        // let through, so that `what_may_follow` can say where it belongs.
        if parser.parse_keyword(Keyword::OF) {
            clause.distinct = parser.parse_keyword(Keyword::DISTINCT);
            clause.parse_chain(parser)?;
            while parser.consume_token(&Token::Comma) {
                clause.parse_chain(parser)?;
            }
        } else if !is_approx && !is_word(parser.peek_token_ref(), "WITHIN") && !at_per_group(parser)
        {
            return expected(parser, "OF after SKYLINE");
        }
        if is_word(parser.peek_token_ref(), "PICK") {
            parser.advance_token();
            let what = "the number of rows to pick, a whole number of at least 1";
            check_number(parser, what, |rows| rows >= 1.0 && rows.fract() == 0.0)?;
            clause.parse_number(parser, what, "BIGINT")?;
            clause.picks = true;
        }
        match may_follow(parser.peek_token_ref()) {
            true => Ok(clause),
            false => expected(parser, &clause.what_may_follow(parser)),
        }
    }

    /// Returns the words that follow "Expected:" in the error for the next token, which may not
    /// come after the clause as parsed so far.
    fn what_may_follow(&self, parser: &Parser) -> String {
        let found = parser.peek_token_ref();
        if is_word(found, "WHERE GROUP HAVING WINDOW") {
            return format!("{found} before the skyline clause, not after it");
        }
        String::from(if is_word(found, "QUALIFY") {
            "the end of the SELECT (a QUALIFY belongs in an outer query)"
        } else if is_word(found, "WITHIN") {
            "WITHIN right after epsilon and delta, as in APPROX SKYLINE 0.01 0.05 WITHIN 2 SECONDS OF"
        } else if at_per_group(parser) {
            PER_GROUP_PLACE
        } else if self.picks {
            "the end of the skyline clause, since PICK comes last"
        } else if self.criteria.is_empty() {
            "OF, or the end of the skyline clause"
        } else {
            "MIN, MAX, DIFF, a comma, or the end of the skyline clause"
        })
    }

    /// Parses `PER GROUP` and `WITHIN`, each of which may follow ε and δ once, in either order.
    fn parse_options(&mut self, parser: &mut Parser) -> Result<()> {
        loop {
            if self.form == ClauseForm::Approx && parser.parse_keyword(Keyword::WITHIN) {
                self.parse_time(parser)?;
            } else if !self.per_group && is_word(parser.peek_token_ref(), "PER") {
                parser.advance_token();
                if !parser.parse_keyword(Keyword::GROUP) {
                    return expected(
                        parser,
                        "GROUP after PER, as in PER GROUP OF city DIFF, price",
                    );
                }
                self.per_group = true;
            } else {
                return Ok(());
            }
        }
    }

    /// Parses the time and the unit that follow `WITHIN`.
    fn parse_time(&mut self, parser: &mut Parser) -> Result<()> {
        let what = "a time above 0, as in WITHIN 2 SECONDS";
        check_number(parser, what, |time| time > 0.0 && time.is_finite())?;
        self.parse_number(parser, what, "DOUBLE")?;
        let Some(unit) = next_word(parser, WithinUnit::parse) else {
            return expected(parser, "SECONDS, MILLISECONDS or MINUTES");
        };
        self.form = ClauseForm::Within(unit);
        Ok(())
    }

    /// Parses what follows `APPROX SKYLINE`: either `SAMPLE m ROWS`, or ε and δ.
    fn parse_parameters(&mut self, parser: &mut Parser) -> Result<()> {
        self.form = ClauseForm::Approx;
        if parser.parse_keyword(Keyword::SAMPLE) {
            self.form = ClauseForm::Sample;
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

    /// Parses a number or a placeholder as the next parameter. Its range is checked later, once
    /// placeholders have values.
    ///
    /// `what` describes the parameter for an error, and `type_name` is its SQL type.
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
        self.parameters.push(number);
        Ok(())
    }

    /// Parses a criterion, and the criteria after `THEN` that break its ties.
    fn parse_chain(&mut self, parser: &mut Parser) -> Result<()> {
        let mut is_first = true;
        loop {
            let expr = self.parse_expression(parser)?;
            let is_chained = !is_first || is_word(parser.peek_nth_token_ref(1), "THEN");
            if is_chained && is_word(parser.peek_token_ref(), "DIFF") {
                return expected(
                    parser,
                    "MIN or MAX, since DIFF cannot be part of a THEN chain",
                );
            }
            let direction = match next_word(parser, Direction::parse).unwrap_or(Direction::Min) {
                direction if is_first => direction,
                Direction::Max => Direction::ThenMax,
                _ => Direction::ThenMin,
            };
            let tolerance = self.parse_tolerance(parser)?;
            self.criteria.push(Criterion {
                expr,
                direction,
                tolerance,
            });
            if !parser.parse_keyword(Keyword::THEN) {
                return Ok(());
            }
            is_first = false;
        }
    }

    /// Parses `TOLERANCE` and its value if they come next, and returns the value's tokens in
    /// parentheses. Planning checks the value, and that the criterion may have one.
    fn parse_tolerance(&self, parser: &mut Parser) -> Result<Option<Vec<TokenWithSpan>>> {
        if !is_word(parser.peek_token_ref(), "TOLERANCE") {
            return Ok(None);
        }
        parser.advance_token();
        let (start, first) = (parser.index(), parser.peek_token());
        if may_follow(&first) || first.token == Token::Comma || is_word(&first, "PICK") {
            return expected(
                parser,
                "a number or an interval, as in price MIN TOLERANCE 5",
            );
        }
        if parser.peek_nth_token_ref(1).token == Token::Mod {
            parser.advance_token();
            return expected(
                parser,
                "a tolerance in the criterion's own unit, and not a percentage",
            );
        }
        parser.parse_expr()?;
        let value = consumed(parser, start);
        if is_word(parser.peek_token_ref(), "MIN MAX DIFF") {
            return expected(
                parser,
                "the direction before TOLERANCE, as in rating MAX TOLERANCE 0.1",
            );
        }
        Ok(Some([self.words("("), value, self.words(")")].concat()))
    }

    /// Parses the expression of a criterion, and returns its tokens in parentheses.
    fn parse_expression(&self, parser: &mut Parser) -> Result<Vec<TokenWithSpan>> {
        check_criteria_count(self.criteria.len() + 1)?;
        // Without this check, the `PER` of `OF PER GROUP` would be taken for a column.
        if at_per_group(parser) {
            return expected(parser, PER_GROUP_PLACE);
        }
        let (start, first) = (parser.index(), parser.peek_token());
        if first.token == Token::EOF
            || (is_word(&first, "ORDER") && is_word(parser.peek_nth_token_ref(1), "BY"))
        {
            return expected(
                parser,
                "a criterion, as in SKYLINE OF price MIN, rating MAX",
            );
        }
        parser.parse_expr()?;
        // Without parentheses, some dialects take `city = 'Oslo'` for a named argument.
        Ok([self.words("("), consumed(parser, start), self.words(")")].concat())
    }

    /// Returns the tokens of the marker that stands for this clause.
    fn marker(&self) -> Vec<TokenWithSpan> {
        let flag = |is_set, word| vec![self.text(if is_set { word } else { "all" })];
        let mut args = vec![
            flag(self.distinct, "distinct"),
            flag(self.picks, "pick"),
            flag(self.per_group, "per group"),
        ];
        args.extend(self.parameters.iter().cloned());
        for criterion in &self.criteria {
            args.extend([
                criterion.expr.clone(),
                vec![self.text(criterion.direction.keyword())],
            ]);
            if let Some(tolerance) = &criterion.tolerance {
                args.extend([tolerance.clone(), vec![self.text(marker::TOLERANCE)]]);
            }
        }

        let mut call = self.words(&format!("QUALIFY {} (", marker::NAME));
        call.push(self.text(self.form.name()));
        for arg in args {
            call.extend(self.words(",").into_iter().chain(arg));
        }
        call.extend(self.words(")"));
        call
    }

    /// Makes a token of each of the space-separated `words`, at the position of the word `SKYLINE`.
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

    /// Makes the token of a string literal, at the position of the word `SKYLINE`.
    fn text(&self, text: &str) -> TokenWithSpan {
        TokenWithSpan::new(Token::SingleQuotedString(text.into()), self.span)
    }
}

/// Returns whether the parser's next words are `PER GROUP`. Consumes nothing.
fn at_per_group(parser: &Parser) -> bool {
    is_per_group([0, 1, 2].map(|ahead| Some(parser.peek_nth_token_ref(ahead))))
}

/// Consumes the next token if it is an unquoted word that `meaning` knows, and returns the meaning.
fn next_word<T>(parser: &mut Parser, meaning: fn(&str) -> Option<T>) -> Option<T> {
    let found = match &parser.peek_token_ref().token {
        Token::Word(word) if word.quote_style.is_none() => meaning(&word.value),
        _ => None,
    };
    found.inspect(|_| parser.advance_token())
}

/// Fails with an error that points at the next token, if that is a number which `is_valid` rejects.
/// Consumes nothing.
fn check_number(parser: &Parser, what: &str, is_valid: fn(f64) -> bool) -> Result<()> {
    let mut found = parser.peek_token();
    let written = match (&found.token, &parser.peek_nth_token_ref(1).token) {
        (Token::Number(digits, _), _) => digits.clone(),
        (Token::Minus, Token::Number(digits, _)) => format!("-{digits}"),
        _ => return Ok(()),
    };
    if written.replace('_', "").parse().is_ok_and(is_valid) {
        return Ok(());
    }
    found.token = Token::Number(written, false);
    Ok(parser.expected(what, found)?)
}

/// Returns the tokens that the parser has consumed from the index `start` on.
fn consumed(parser: &Parser, start: usize) -> Vec<TokenWithSpan> {
    let tokens = (start..parser.index()).map(|index| parser.token_at(index).clone());
    tokens.filter(|token| token.token != Token::EOF).collect()
}

/// Fails with "Expected: `what`" at the next token. The end of the text has no position of its own,
/// so it gets the position at which the last token ends.
fn expected<T>(parser: &Parser, what: &str) -> Result<T> {
    let mut found = parser.peek_token();
    if found.token == Token::EOF
        && let Some(last) = consumed(parser, 0).pop()
    {
        found.span = Span::new(last.span.end, last.span.end);
    }
    Ok(parser.expected(what, found)?)
}
