//! Works out what can stand at the cursor, and which tables and aliases the statement names.
//!
//! An unfinished statement cannot be parsed, so all of this is guessed from the tokens.

use datafusion::common::TableReference;

use super::keywords::{
    self, AFTER_GUARANTEES, CLAUSES, NEXT_KEYWORDS, TIME_UNITS, WANT_TABLES, WANT_VALUES,
};
use super::lexer::{self, Token, TokenKind};

/// The tokens of the statement that the cursor is in. With the cursor at `|`:
///
/// ```text
/// SELECT 1; SELECT h.pri|ce FROM hotels h; SELECT 2
///
/// before:  SELECT  h  .
/// partial: pri
/// after:   FROM  hotels  h
/// ```
pub(super) struct CursorContext<'a> {
    /// The token that is being typed, up to the cursor.
    pub partial: Option<Token<'a>>,
    /// Whether `partial` starts with a quote that is closed after the cursor.
    pub is_closed: bool,
    /// The statement's tokens before `partial`, without comments.
    pub before: Vec<Token<'a>>,
    /// The statement's tokens after the one that is being typed, without comments.
    after: Vec<Token<'a>>,
}

/// A table as a statement names it, such as `hotels AS h`.
pub(super) struct NamedTable {
    pub name: TableReference,
    pub alias: Option<String>,
}

impl<'a> CursorContext<'a> {
    /// Splits `text` at the byte offset `cursor`, and keeps only the statement around the cursor.
    pub fn new(text: &'a str, cursor: usize) -> Self {
        let (left, mut right) = text.split_at(cursor);
        let mut before = lexer::tokens(left);
        let partial = before.pop_if(|token| token.is_open);

        // The rest of the partial token, after the cursor, must not become a token of its own. An
        // odd number of quotes after the cursor means that one of them closes the partial token.
        let mut is_closed = false;
        match partial
            .filter(|token| matches!(token.kind, TokenKind::String | TokenKind::QuotedName))
        {
            Some(quoted) => {
                let quote = &quoted.text[..1];
                is_closed = right.matches(quote).count() % 2 == 1;
                let closed = right.split_once(quote).filter(|_| is_closed);
                right = closed.map_or(right, |parts| parts.1);
            }
            None if partial.is_some() => right = right.trim_start_matches(lexer::is_in_word),
            None => {}
        }

        let mut after = lexer::tokens(right);
        let is_end = |token: &Token| token.is(";");
        before.drain(..before.iter().rposition(is_end).map_or(0, |end| end + 1));
        after.truncate(after.iter().position(is_end).unwrap_or(after.len()));
        before.retain(|token| token.kind != TokenKind::Comment);
        after.retain(|token| token.kind != TokenKind::Comment);
        Self {
            partial,
            is_closed,
            before,
            after,
        }
    }

    /// Returns whether the token before the one being typed is one of `words`.
    pub fn follows(&self, words: &str) -> bool {
        self.before.last().is_some_and(|token| token.is(words))
    }

    /// Returns the name before the dot that the cursor follows, such as the `h` of `h.price`.
    pub fn qualifier(&self) -> Option<String> {
        match self.before.as_slice() {
            [.., name, dot] if name.is_name() && dot.is(".") => Some(name.value()),
            _ => None,
        }
    }

    /// Returns all names before the dot that the cursor follows, such as `lake` and `sales` for
    /// `lake.sales.`, if a table belongs where they start.
    pub fn table_qualifiers(&self) -> Option<Vec<String>> {
        let (mut before, mut names) = (self.before.as_slice(), Vec::new());
        while let [rest @ .., name, dot] = before
            && name.is_name()
            && dot.is(".")
        {
            names.insert(0, name.value());
            before = rest;
        }
        (!names.is_empty() && wants_table(before)).then_some(names)
    }

    /// Returns the offset where the dotted name of a setting starts, if one is being typed after
    /// `SET`, `RESET` or `SHOW`.
    pub fn setting_start(&self, cursor: usize) -> Option<usize> {
        let (verb, name) = self.before.split_first()?;
        let is_name = name
            .chunks(2)
            .all(|pair| pair.len() == 2 && pair[1].is("."));
        let start = name.first().or(self.partial.as_ref());
        (verb.is("SET RESET SHOW") && is_name).then(|| start.map_or(cursor, |token| token.start))
    }

    /// Returns the list of keywords that usually follow those before the cursor. It may be empty.
    pub fn next_keywords(&self) -> &'static str {
        let is_last = |phrase: &str| {
            let mut tokens = self.before.iter().rev();
            (phrase.rsplit(' ')).all(|word| tokens.next().is_some_and(|token| token.is(word)))
        };
        let entry = NEXT_KEYWORDS.iter().find(|entry| is_last(entry.0));
        let usual = entry.map_or("", |entry| entry.1);
        self.guarantee_keywords().unwrap_or(usual)
    }

    /// Returns the keywords that can come next if the cursor is between the ε and δ of an
    /// `APPROX SKYLINE` and its criteria, which is the only place for `PER GROUP`.
    fn guarantee_keywords(&self) -> Option<&'static str> {
        let is_start = |pair: &[Token]| pair[0].is("APPROX") && pair[1].is("SKYLINE");
        let written = &self.before[self.before.windows(2).rposition(is_start)? + 2..];
        let has = |words: &str| written.iter().any(|token| token.is(words));
        if written.is_empty() || has("SAMPLE OF PICK SKYLINE") || !self.is_in_skyline() {
            return None;
        }
        match (has("PER"), has("WITHIN")) {
            _ if self.follows("PER") => Some("GROUP"),
            (_, true) if !has(TIME_UNITS) => None,
            (false, false) => Some(AFTER_GUARANTEES),
            (false, true) => Some("PER+GROUP OF PICK"),
            (true, false) => Some("WITHIN OF PICK"),
            (true, true) => Some("OF PICK"),
        }
    }

    /// Returns whether a table belongs at the cursor.
    pub fn wants_table(&self) -> bool {
        wants_table(&self.before)
    }

    /// Returns whether a value belongs at the cursor, as after an operator or `WHERE`.
    pub fn wants_value(&self) -> bool {
        match self.before.as_slice() {
            // A `*` is a multiplication, except in a place such as `SELECT *` or `t.*`.
            [.., last, star] if star.is("*") => !last.is("SELECT DISTINCT , ."),
            [.., last] if last.kind == TokenKind::Symbol => !last.is(") ]"),
            _ => self.follows(WANT_VALUES),
        }
    }

    pub fn is_in_skyline(&self) -> bool {
        clause(&self.before).is_some_and(|word| word.is("SKYLINE"))
    }

    /// Returns all tokens of the statement, with a `?` in place of the one being typed.
    fn statement(&self) -> Vec<Token<'a>> {
        [&self.before, &lexer::tokens("?"), &self.after]
            .map(Vec::as_slice)
            .concat()
    }

    /// Returns the tables that are named anywhere in the statement, subqueries included.
    pub fn tables(&self) -> Vec<NamedTable> {
        let tokens = self.statement();
        let named = (0..tokens.len()).filter(|&start| tokens[start].is_name());
        let starts = named.filter(|&start| wants_table(&tokens[..start]));
        starts.filter_map(|start| table(&tokens[start..])).collect()
    }

    /// Returns the names that `WITH name AS (` defines before the cursor.
    pub fn common_tables(&self) -> Vec<String> {
        let is_one = |run: &&[Token]| run[0].is_name() && run[1].is("AS") && run[2].is("(");
        let runs = self.before.windows(3).filter(is_one);
        runs.map(|run| run[0].value()).collect()
    }

    /// Returns the names that `AS` defines in the statement's select lists.
    pub fn aliases(&self) -> Vec<String> {
        let tokens = self.statement();
        let is_alias = |&at: &usize| {
            tokens[at - 1].is("AS")
                && tokens[at].is_name()
                && clause(&tokens[..at]).is_some_and(|word| word.is("SELECT"))
                && !tokens.get(at + 1).is_some_and(|next| next.is(")"))
        };
        let places = (1..tokens.len()).filter(is_alias);
        places.map(|at| tokens[at].value()).collect()
    }
}

/// Returns the keyword that starts the clause in which `tokens` end, or the unclosed parenthesis if
/// that is nearer. Anything in closed parentheses is skipped.
fn clause<'a>(tokens: &[Token<'a>]) -> Option<Token<'a>> {
    let mut depth = 0;
    let starts = |&at: &usize| {
        let token = tokens[at];
        depth += i32::from(token.is(")")) - i32::from(token.is("("));
        depth < 0 || (depth == 0 && token.is(CLAUSES) && !ends_per_group(tokens, at))
    };
    (0..tokens.len()).rev().find(starts).map(|at| tokens[at])
}

/// Returns whether the token at `at` is the `GROUP` of `PER GROUP`, which starts no clause.
fn ends_per_group(tokens: &[Token], at: usize) -> bool {
    let is = |at: usize, word: &str| tokens.get(at).is_some_and(|token| token.is(word));
    at > 0 && is(at - 1, "PER") && is(at, "GROUP") && !is(at + 1, "BY")
}

/// Returns whether a table belongs after the tokens `before`.
fn wants_table(before: &[Token]) -> bool {
    match before {
        [.., last] if last.is(",") => clause(before).is_some_and(|word| word.is("FROM")),
        // No table follows the `FROM` of `extract(year FROM day)` or of `a IS DISTINCT FROM b`.
        [rest @ .., word, from] if from.is("FROM") => {
            !word.is("DISTINCT")
                && (word.is("( SELECT")
                    || !clause(&before[..=rest.len()]).is_some_and(|t| t.is("(")))
        }
        [verb] if verb.is("DESC") => true,
        [.., last] => last.is(WANT_TABLES),
        [] => false,
    }
}

/// Parses the table name, and any alias, that `tokens` start with.
fn table(mut tokens: &[Token]) -> Option<NamedTable> {
    let mut parts = vec![tokens.split_off_first()?.value()];
    while let [dot, part, rest @ ..] = tokens
        && dot.is(".")
    {
        parts.push(part.value());
        tokens = rest;
    }
    let name = match parts.as_slice() {
        [table] => TableReference::bare(table.as_str()),
        [schema, table] => TableReference::partial(schema.as_str(), table.as_str()),
        [catalog, schema, table] => TableReference::full(&**catalog, &**schema, &**table),
        _ => return None,
    };

    let alias = match tokens {
        [word, alias, ..] if word.is("AS") => Some(alias),
        [alias, ..] => Some(alias).filter(|alias| !keywords::is_keyword(alias.text)),
        [] => None,
    };
    let alias = alias.filter(|alias| alias.is_name()).map(Token::value);
    Some(NamedTable { name, alias })
}
