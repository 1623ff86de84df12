//! Rewrites the clause, token by token, into a `QUALIFY` on a window function.
//!
//! DataFusion's parser has no hook for a clause. Rewriting tokens keeps the positions of the user's
//! own text for errors, and the clause then works wherever `QUALIFY` does:
//!
//! ```text
//! SELECT ... APPROX SKYLINE 0.01 0.05 OF a, b MAX
//! SELECT ... QUALIFY __skyline_clause('approx', 'all', 0.01, 0.05, a, 'MIN', b, 'MAX') OVER ()
//! ```

use std::ops::Range;

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::{Expr, FunctionArg, FunctionArguments, Value};
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan};

use crate::dominance::Direction;
use crate::logical::{Form, Function, check_criteria_count};

/// After one of these, a word is a name or starts an expression, and so starts no clause.
const WANTS_OPERAND: &str = "AND AS BETWEEN BY DISTINCT ELSE FROM HAVING ILIKE INTO JOIN LIKE NOT \
                             ON OR QUALIFY SELECT TABLE THEN WHEN WHERE";
const MAY_FOLLOW: &str = "ORDER LIMIT OFFSET FETCH UNION EXCEPT INTERSECT";

pub(super) fn is_blank(token: &TokenWithSpan) -> bool {
    matches!(token.token, Token::Whitespace(_))
}

/// Whether the token is one of some unquoted words.
fn is(token: &TokenWithSpan, words: &str) -> bool {
    matches!(&token.token, Token::Word(word) if word.quote_style.is_none()
        && words.split(' ').any(|one| word.value.eq_ignore_ascii_case(one)))
}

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
        if let Some(late) =
            find_back(&tokens, start, "SELECT ORDER LIMIT").filter(|&t| is_late_clause(&tokens, t))
        {
            let (found, at) = (&tokens[late], tokens[start].span.start);
            let message = format!("Expected: the skyline clause before {found}, not after it{at}");
            return Err(ParserError::ParserError(message).into());
        }
        // Both would see the same rows, where a reader expects one to act after the other.
        if find_back(&tokens, start, "SELECT QUALIFY").is_some_and(|t| is_qualify(&tokens, t)) {
            let message = format!(
                "A SELECT cannot have both QUALIFY and a skyline clause. Move the one that should \
                 act first into a subquery{}",
                tokens[start].span.start
            );
            return Err(ParserError::ParserError(message).into());
        }
        let rest = tokens[word + 1..scope_end(&tokens, word)].to_vec();
        let mut parser = Parser::new(dialect)
            .with_recursion_limit(depth)
            .with_tokens_with_locations(rest);
        let clause = Clause::parse(&mut parser, is_approx, tokens[word].span)?;
        let stop = (word + 1 + parser.index()).min(scope_end(&tokens, word));
        end = clause.replace(&mut tokens, start..stop)?;
    }
    Ok(tokens)
}

/// The arguments of the call that a clause became, if this `QUALIFY` is one.
pub(super) fn clause_arguments(qualify: &mut Expr) -> Option<&mut Vec<FunctionArg>> {
    let Expr::Function(call) = qualify else {
        return None;
    };
    let is_clause = call.name.to_string() == Function::Clause.name();
    match &mut call.args {
        FunctionArguments::List(list) if is_clause => Some(&mut list.args),
        _ => None,
    }
}

fn before(tokens: &[TokenWithSpan], index: usize) -> Option<usize> {
    tokens[..index].iter().rposition(|token| !is_blank(token))
}

/// Whether what comes before a token could be the end of a SELECT.
fn follows_operand(tokens: &[TokenWithSpan], index: usize) -> bool {
    let Some(last) = before(tokens, index) else {
        return false;
    };
    let is_name = before(tokens, last).is_some_and(|t| tokens[t].token == Token::Period);
    match &tokens[last].token {
        Token::Word(_) => is_name || !is(&tokens[last], WANTS_OPERAND),
        Token::RParen
        | Token::RBracket
        | Token::RBrace
        | Token::Number(..)
        | Token::Placeholder(_) => true,
        // Of the rest, only strings.
        other => other.to_string().ends_with(['\'', '"', '$']),
    }
}

/// Where the clause around this `SKYLINE` starts and whether it has `APPROX`, if it is one.
fn clause_start(tokens: &[TokenWithSpan], word: usize) -> Option<(usize, bool)> {
    let mut rest = tokens[word + 1..].iter().filter(|token| !is_blank(token));
    let [first, second, third] = std::array::from_fn(|_| rest.next());
    let has_of = first.is_some_and(|token| is(token, "OF"));
    // `SKYLINE price MIN` is taken for a clause, so that the error can say what it lacks.
    let lacks_of = first.is_some_and(|token| matches!(token.token, Token::Word(_)))
        && second.is_some_and(|token| is(token, "MIN MAX"))
        && third.is_none_or(|token| token.token == Token::Comma || is(token, MAY_FOLLOW));
    let approx =
        before(tokens, word).filter(|&t| is(&tokens[t], "APPROX") && follows_operand(tokens, t));
    let is_qualifier =
        |pair: &[TokenWithSpan]| is(&pair[0], "APPROX") && pair[1].token == Token::Period;
    match approx {
        // In `FROM t approx SKYLINE OF approx.a` it is an alias, and no ε and δ were forgotten.
        Some(approx) if !(has_of && tokens.windows(2).any(is_qualifier)) => Some((approx, true)),
        _ => ((has_of || lacks_of) && follows_operand(tokens, word)).then_some((word, false)),
    }
}

/// Whether an `ORDER BY` or a `LIMIT` starts here, as opposed to a column of that name.
fn is_late_clause(tokens: &[TokenWithSpan], index: usize) -> bool {
    let next = tokens[index + 1..].iter().find(|token| !is_blank(token));
    let is_continued =
        |next: &TokenWithSpan| is(next, "BY") || matches!(next.token, Token::Number(..));
    !is(&tokens[index], "SELECT") && next.is_some_and(is_continued)
}

/// Whether a `QUALIFY` clause starts here, as opposed to a column of that name.
fn is_qualify(tokens: &[TokenWithSpan], index: usize) -> bool {
    is(&tokens[index], "QUALIFY") && follows_operand(tokens, index)
}

fn nesting(token: &TokenWithSpan) -> isize {
    match token.token {
        Token::LParen => 1,
        Token::RParen => -1,
        _ => 0,
    }
}

/// The end of the parentheses or the statement that a token lies in.
fn scope_end(tokens: &[TokenWithSpan], index: usize) -> usize {
    let mut depth = 0;
    let ends = |token: &TokenWithSpan| {
        depth += nesting(token);
        depth < 0 || token.token == Token::SemiColon
    };
    tokens[index..]
        .iter()
        .position(ends)
        .map_or(tokens.len(), |end| index + end)
}

/// The last of some keywords before a token and in the same parentheses.
fn find_back(tokens: &[TokenWithSpan], index: usize, keywords: &str) -> Option<usize> {
    let mut depth = 0;
    for (at, token) in tokens[..index].iter().enumerate().rev() {
        depth += nesting(token);
        let is_name = || {
            before(tokens, at).is_some_and(|t| {
                tokens[t].token == Token::Period || is(&tokens[t], "AS") && is(token, "QUALIFY")
            })
        };
        if depth > 0 || token.token == Token::SemiColon {
            return None;
        } else if depth == 0 && is(token, keywords) && !is_name() {
            return Some(at);
        }
    }
    None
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
        if next.token == Token::EOF || is(next, MAY_FOLLOW) {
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
        // `OF 1, 2` or `OF 'price'` would silently keep every row.
        if let Expr::Value(constant) = parser.parse_expr()?
            && matches!(
                constant.value,
                Value::Number(..) | Value::SingleQuotedString(_)
            )
        {
            return Ok(parser.expected(
                "a column or an expression as a criterion, not a constant",
                first,
            )?);
        }
        self.args.push(consumed(parser, start));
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

    /// Puts the `QUALIFY` in the place of the clause. Returns where it starts.
    fn replace(self, tokens: &mut Vec<TokenWithSpan>, clause: Range<usize>) -> Result<usize> {
        let (joint, opening) = if !self.has_criteria() {
            // The selected columns are known only after planning, so they become a subquery's.
            let Some(select) = find_back(tokens, clause.start, "SELECT") else {
                let message = format!(
                    "Expected: a SELECT before the skyline clause{}",
                    self.span.start
                );
                return Err(ParserError::ParserError(message).into());
            };
            (") QUALIFY", (select, "SELECT * FROM ("))
        } else {
            ("QUALIFY", (clause.start, ""))
        };
        let mut call = self.words(&format!("{joint} {} (", Function::Clause.name()));
        call.push(self.text(self.form.name()));
        let quantifier = vec![self.text(if self.distinct { "distinct" } else { "all" })];
        for arg in [&quantifier].into_iter().chain(&self.args) {
            call.extend(self.words(",").into_iter().chain(arg.iter().cloned()));
        }
        call.extend(self.words(") OVER ( )"));
        let (at, opening) = (opening.0, self.words(opening.1));
        let start = clause.start + opening.len();
        tokens.splice(clause, call);
        tokens.splice(at..at, opening);
        Ok(start)
    }

    /// Tokens of our own, at the position of the word `SKYLINE`.
    fn words(&self, words: &str) -> Vec<TokenWithSpan> {
        let token = |word| match word {
            "(" => Token::LParen,
            ")" => Token::RParen,
            "," => Token::Comma,
            "*" => Token::Mul,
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
