//! Finds where a skyline clause starts among a statement's tokens, and which query it belongs to.
//!
//! The words of the clause are not reserved, so `skyline` may also name a table, a column or an
//! alias. No syntax tree exists yet, and the neighbouring tokens must decide:
//!
//! ```sql
//! SELECT * FROM t SKYLINE OF a           -- a clause: after an operand, and before OF
//! SELECT skyline FROM t SKYLINE OF a     -- the first is a column: it follows SELECT
//! SELECT * FROM t skyline SKYLINE OF a   -- the first is an alias: no OF follows it
//! ```
//!
//! These are heuristics, but they see only statements that DataFusion's parser has refused. So they
//! cannot change the meaning of a statement that is valid without the plugin.

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

/// The keywords that need an operand. A word after one of them is a name or starts an expression,
/// and so starts no clause.
const WANTS_OPERAND: &str = "AND AS BETWEEN BY DISTINCT ELSE FROM HAVING ILIKE INTO JOIN LIKE NOT \
                             ON OR QUALIFY SELECT TABLE THEN WHEN WHERE";
const SET_OPERATORS: &str = "UNION EXCEPT INTERSECT MINUS";
/// The keywords that start a part of a query which comes after the skyline clause.
const QUERY_ENDINGS: &str = "ORDER LIMIT OFFSET FETCH FOR SETTINGS FORMAT";

/// Returns whether the token is white space or a comment.
pub(super) fn is_blank(token: &TokenWithSpan) -> bool {
    matches!(token.token, Token::Whitespace(_))
}

/// Returns whether the token is one of the space-separated `words`, unquoted and in any case.
pub(super) fn is_word(token: &TokenWithSpan, words: &str) -> bool {
    matches!(&token.token, Token::Word(word) if word.quote_style.is_none()
        && words.split(' ').any(|one| word.value.eq_ignore_ascii_case(one)))
}

/// Returns whether three tokens in a row start with `PER GROUP`, as opposed to the name `per`
/// before a `GROUP BY`.
pub(super) fn is_per_group(tokens: [Option<&TokenWithSpan>; 3]) -> bool {
    let has = |index: usize, word: &str| tokens[index].is_some_and(|token| is_word(token, word));
    has(0, "PER") && has(1, "GROUP") && !has(2, "BY")
}

/// Returns whether the token may come right after a clause.
pub(super) fn may_follow(token: &TokenWithSpan) -> bool {
    matches!(
        token.token,
        Token::EOF | Token::VerticalBarRightAngleBracket
    ) || is_word(token, QUERY_ENDINGS)
        || is_word(token, SET_OPERATORS)
}

/// Returns the index of the last token before `index` that is not blank.
pub(super) fn previous(tokens: &[TokenWithSpan], index: usize) -> Option<usize> {
    tokens[..index].iter().rposition(|token| !is_blank(token))
}

/// Returns whether what comes before the token at `index` could be the end of a SELECT, such as a
/// name, a literal or a closing bracket.
pub(super) fn follows_operand(tokens: &[TokenWithSpan], index: usize) -> bool {
    let Some(last) = previous(tokens, index) else {
        return false;
    };
    let is_name = previous(tokens, last).is_some_and(|t| tokens[t].token == Token::Period);
    match &tokens[last].token {
        Token::Word(_) => is_name || !is_word(&tokens[last], WANTS_OPERAND),
        // A `*` ends a SELECT if it is a wildcard, as in `FROM t SELECT *`. An `EXCEPT` after a
        // wildcard lists columns, and is no set operator.
        Token::Mul if !is_word(&tokens[index], "EXCEPT") => {
            is_name || previous(tokens, last).is_some_and(|t| is_word(&tokens[t], "SELECT"))
        }
        Token::RParen
        | Token::RBracket
        | Token::RBrace
        | Token::Number(..)
        | Token::Placeholder(_) => true,
        // Of the remaining tokens, only a string is an operand.
        other => other.to_string().ends_with(['\'', '"', '$']),
    }
}

/// Decides whether the `SKYLINE` at the index `word` belongs to a clause. If it does, returns the
/// index of the clause's first token, and whether that token is `APPROX`.
pub(super) fn clause_start(tokens: &[TokenWithSpan], word: usize) -> Option<(usize, bool)> {
    let mut rest = tokens[word + 1..].iter().filter(|token| !is_blank(token));
    let [first, second, third] = std::array::from_fn(|_| rest.next());
    let has_of = first.is_some_and(|token| is_word(token, "OF"));
    // `SKYLINE price MIN` is taken for a clause, so that the error can say what it lacks.
    let lacks_of = first.is_some_and(|token| matches!(token.token, Token::Word(_)))
        && second.is_some_and(|token| is_word(token, "MIN MAX"))
        && third.is_none_or(|token| {
            token.token == Token::Comma || is_word(token, "THEN PICK") || may_follow(token)
        });
    // `SKYLINE PER GROUP` and `SKYLINE WITHIN 2` are also taken for clauses, for their errors.
    let lacks_of = lacks_of
        || is_per_group([first, second, third])
        || first.is_some_and(|token| is_word(token, "WITHIN"))
            && second.is_some_and(|token| matches!(token.token, Token::Number(..)));
    let approx = previous(tokens, word)
        .filter(|&t| is_word(&tokens[t], "APPROX") && follows_operand(tokens, t));
    let is_qualifier =
        |pair: &[TokenWithSpan]| is_word(&pair[0], "APPROX") && pair[1].token == Token::Period;
    match approx {
        // In `FROM t approx SKYLINE OF approx.a`, the word `approx` is an alias of the table, and
        // the user has not forgotten ε and δ.
        Some(approx) if !(has_of && tokens.windows(2).any(is_qualifier)) => Some((approx, true)),
        _ => ((has_of || lacks_of) && follows_operand(tokens, word)).then_some((word, false)),
    }
}

/// Returns the words that the query must gain for a `QUALIFY` to parse in place of the clause at
/// `start`, with the index at which they go. Fails if no clause may stand there.
///
/// | Written | Parsed as |
/// |---|---|
/// | `SELECT a FROM t <clause>` | `SELECT a FROM t QUALIFY ...` |
/// | `SELECT 1 AS a <clause>` | `SELECT 1 AS a WHERE 1 = 1 QUALIFY ...` |
/// | `FROM t <clause>` | `SELECT * FROM t QUALIFY ...` |
/// | `(<query>) <clause>` | `SELECT * FROM (<query>) QUALIFY ...` |
pub(super) fn missing_words(
    tokens: &[TokenWithSpan],
    start: usize,
) -> Result<(usize, &'static str)> {
    let at = tokens[start].span.start;
    check_order(tokens, start)?;

    // The clause's query starts at the nearest `SELECT` or set operator in the same parentheses.
    let is_boundary = |&t: &usize| {
        is_word(&tokens[t], "SELECT")
            || is_word(&tokens[t], SET_OPERATORS) && follows_operand(tokens, t)
    };
    let boundary = earlier_in_scope(tokens, start).find(is_boundary);
    // `first` finds the earliest of some keywords between that boundary and the clause.
    let first = |keywords| {
        let own = earlier_in_scope(tokens, start).take_while(|&t| Some(t) != boundary);
        own.filter(|&t| is_word(&tokens[t], keywords)).last()
    };
    if boundary.is_some_and(|t| is_word(&tokens[t], "SELECT")) {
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

/// Refuses a clause at `start` that follows the `ORDER BY`, `LIMIT` or `QUALIFY` of its SELECT.
fn check_order(tokens: &[TokenWithSpan], start: usize) -> Result<()> {
    let at = tokens[start].span.start;
    let last = |keywords| earlier_in_scope(tokens, start).find(|&t| is_word(&tokens[t], keywords));
    if let Some(late) = last("SELECT ORDER LIMIT").filter(|&t| starts_order_or_limit(tokens, t)) {
        let found = &tokens[late];
        let message = format!("Expected: the skyline clause before {found}, not after it");
        return Err(refusal(&message, at));
    }
    // `QUALIFY` and the clause would both see the same rows, while a reader expects one to act
    // after the other.
    if last("SELECT QUALIFY").is_some_and(|t| is_qualify(tokens, t)) {
        return Err(refusal(
            "A SELECT cannot have both QUALIFY and a skyline clause. Move the one that should act \
             first into a subquery",
            at,
        ));
    }
    Ok(())
}

/// Returns the error for a clause that does not end a SELECT.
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

/// Returns the index of the opening parenthesis, if a query in parentheses comes right before the
/// token at `index`.
fn parenthesized_query(tokens: &[TokenWithSpan], index: usize) -> Option<usize> {
    previous(tokens, index).filter(|&t| tokens[t].token == Token::RParen)?;
    let open = earlier_in_scope(tokens, index).find(|&t| tokens[t].token == Token::LParen)?;
    let mut inside = tokens[open..].iter();
    let first = inside.find(|token| !is_blank(token) && token.token != Token::LParen)?;
    is_word(first, "SELECT WITH FROM VALUES").then_some(open)
}

/// Returns whether an `ORDER BY` or a `LIMIT` starts at `index`, as opposed to a column named
/// `order` or `limit`. The token must be one of those words, or `SELECT`.
fn starts_order_or_limit(tokens: &[TokenWithSpan], index: usize) -> bool {
    let next = tokens[index + 1..].iter().find(|token| !is_blank(token));
    let is_continued =
        |next: &TokenWithSpan| is_word(next, "BY") || matches!(next.token, Token::Number(..));
    !is_word(&tokens[index], "SELECT") && next.is_some_and(is_continued)
}

/// Returns whether a `QUALIFY` clause starts at `index`, as opposed to a column of that name.
fn is_qualify(tokens: &[TokenWithSpan], index: usize) -> bool {
    is_word(&tokens[index], "QUALIFY") && follows_operand(tokens, index)
}

/// Returns by how much the token changes the depth of parentheses.
fn nesting(token: &TokenWithSpan) -> isize {
    match token.token {
        Token::LParen => 1,
        Token::RParen => -1,
        _ => 0,
    }
}

/// Returns the index at which the parentheses or the statement around the token at `index` end.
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

/// Returns the indexes of the tokens before `index` in the same parentheses and statement, nearest
/// first.
///
/// Of a nested pair of parentheses, only the opening one is given. Blanks are left out, and so are
/// words that only look like keywords, as in `t.from` and `AS qualify`.
fn earlier_in_scope(tokens: &[TokenWithSpan], index: usize) -> impl Iterator<Item = usize> {
    let depths = (0..index).rev().scan(0, |depth, at| {
        *depth += nesting(&tokens[at]);
        (*depth <= 0 && tokens[at].token != Token::SemiColon).then_some((at, *depth))
    });
    let is_name = |at| {
        previous(tokens, at).is_some_and(|t| {
            tokens[t].token == Token::Period
                || is_word(&tokens[t], "AS") && is_word(&tokens[at], "QUALIFY")
        })
    };
    depths
        .filter(move |&(at, depth)| depth == 0 && !is_blank(&tokens[at]) && !is_name(at))
        .map(|(at, _)| at)
}
