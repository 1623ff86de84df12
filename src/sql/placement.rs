//! Finds where a clause starts among a statement's tokens, and which query it belongs to.

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

/// After one of these, a word is a name or starts an expression, and so starts no clause.
const WANTS_OPERAND: &str = "AND AS BETWEEN BY DISTINCT ELSE FROM HAVING ILIKE INTO JOIN LIKE NOT \
                             ON OR QUALIFY SELECT TABLE THEN WHEN WHERE";
const SET_OPERATORS: &str = "UNION EXCEPT INTERSECT MINUS";
const QUERY_ENDINGS: &str = "ORDER LIMIT OFFSET FETCH FOR SETTINGS FORMAT";

pub(super) fn is_blank(token: &TokenWithSpan) -> bool {
    matches!(token.token, Token::Whitespace(_))
}

/// Whether the token is one of some unquoted words.
pub(super) fn is(token: &TokenWithSpan, words: &str) -> bool {
    matches!(&token.token, Token::Word(word) if word.quote_style.is_none()
        && words.split(' ').any(|one| word.value.eq_ignore_ascii_case(one)))
}

/// Whether the token may come right after a clause.
pub(super) fn may_follow(token: &TokenWithSpan) -> bool {
    matches!(
        token.token,
        Token::EOF | Token::VerticalBarRightAngleBracket
    ) || is(token, QUERY_ENDINGS)
        || is(token, SET_OPERATORS)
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
        // As in `FROM t SELECT *`.
        Token::Mul if !is(&tokens[index], "EXCEPT") => {
            is_name || before(tokens, last).is_some_and(|t| is(&tokens[t], "SELECT"))
        }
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
pub(super) fn clause_start(tokens: &[TokenWithSpan], word: usize) -> Option<(usize, bool)> {
    let mut rest = tokens[word + 1..].iter().filter(|token| !is_blank(token));
    let [first, second, third] = std::array::from_fn(|_| rest.next());
    let has_of = first.is_some_and(|token| is(token, "OF"));
    // `SKYLINE price MIN` is taken for a clause, so that the error can say what it lacks.
    let lacks_of = first.is_some_and(|token| matches!(token.token, Token::Word(_)))
        && second.is_some_and(|token| is(token, "MIN MAX"))
        && third.is_none_or(|token| {
            token.token == Token::Comma || is(token, "THEN PICK") || may_follow(token)
        });
    // And so is `SKYLINE WITHIN 2`.
    let lacks_of = lacks_of
        || first.is_some_and(|token| is(token, "WITHIN"))
            && second.is_some_and(|token| matches!(token.token, Token::Number(..)));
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

/// What the query before a clause lacks, for a `QUALIFY` to be allowed in the clause's place:
/// some words, and where they go.
pub(super) fn missing_words(
    tokens: &[TokenWithSpan],
    start: usize,
) -> Result<(usize, &'static str)> {
    let at = tokens[start].span.start;
    check_order(tokens, start)?;

    let is_boundary = |&t: &usize| {
        is(&tokens[t], "SELECT") || is(&tokens[t], SET_OPERATORS) && follows_operand(tokens, t)
    };
    let boundary = back(tokens, start).find(is_boundary);
    let first = |keywords| {
        let own = back(tokens, start).take_while(|&t| Some(t) != boundary);
        own.filter(|&t| is(&tokens[t], keywords)).last()
    };
    if boundary.is_some_and(|t| is(&tokens[t], "SELECT")) {
        // Right after the select list, `QUALIFY` would pass for an alias.
        let ends_in_list = first("FROM WHERE GROUP HAVING WINDOW").is_none();
        return Ok((start, if ends_in_list { "WHERE 1 = 1" } else { "" }));
    }

    let from = first("FROM");
    if first("DELETE UPDATE").is_some_and(|verb| from.is_none_or(|from| verb < from)) {
        return Err(misplaced(at));
    }
    match (from, parenthesized_query(tokens, start)) {
        (Some(from), _) => Ok((from, "SELECT *")),
        (None, Some(open)) if boundary.is_none() => Ok((open, "SELECT * FROM")),
        (None, Some(_)) => Err(refusal(
            "It is unclear whether the skyline clause belongs to the last query or to the whole \
             set operation. Put it inside the last parentheses, or put parentheses around the whole",
            at,
        )),
        (None, None) => Err(misplaced(at)),
    }
}

fn check_order(tokens: &[TokenWithSpan], start: usize) -> Result<()> {
    let at = tokens[start].span.start;
    let last = |keywords| back(tokens, start).find(|&t| is(&tokens[t], keywords));
    if let Some(late) = last("SELECT ORDER LIMIT").filter(|&t| is_late_clause(tokens, t)) {
        let found = &tokens[late];
        let message = format!("Expected: the skyline clause before {found}, not after it");
        return Err(refusal(&message, at));
    }
    // Both would see the same rows, where a reader expects one to act after the other.
    if last("SELECT QUALIFY").is_some_and(|t| is_qualify(tokens, t)) {
        return Err(refusal(
            "A SELECT cannot have both QUALIFY and a skyline clause. Move the one that should act \
             first into a subquery",
            at,
        ));
    }
    Ok(())
}

pub(super) fn misplaced(at: Location) -> DataFusionError {
    refusal(
        "A skyline clause cannot stand here. It ends a SELECT, which may be a subquery, as in \
         WHERE id IN (SELECT id FROM hotels SKYLINE OF price)",
        at,
    )
}

fn refusal(message: &str, at: Location) -> DataFusionError {
    ParserError::ParserError(format!("{message}{at}")).into()
}

/// Where the parentheses open, if a query in parentheses comes right before a token.
fn parenthesized_query(tokens: &[TokenWithSpan], index: usize) -> Option<usize> {
    before(tokens, index).filter(|&t| tokens[t].token == Token::RParen)?;
    let open = back(tokens, index).find(|&t| tokens[t].token == Token::LParen)?;
    let mut inside = tokens[open..].iter();
    let first = inside.find(|token| !is_blank(token) && token.token != Token::LParen)?;
    is(first, "SELECT WITH FROM VALUES").then_some(open)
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
pub(super) fn scope_end(tokens: &[TokenWithSpan], index: usize) -> usize {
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

/// The tokens before one and in the same parentheses, last first, without those that are names.
fn back(tokens: &[TokenWithSpan], index: usize) -> impl Iterator<Item = usize> {
    let depths = (0..index).rev().scan(0, |depth, at| {
        *depth += nesting(&tokens[at]);
        (*depth <= 0 && tokens[at].token != Token::SemiColon).then_some((at, *depth))
    });
    let is_name = |at| {
        before(tokens, at).is_some_and(|t| {
            tokens[t].token == Token::Period || is(&tokens[t], "AS") && is(&tokens[at], "QUALIFY")
        })
    };
    depths
        .filter(move |&(at, depth)| depth == 0 && !is_blank(&tokens[at]) && !is_name(at))
        .map(|(at, _)| at)
}
