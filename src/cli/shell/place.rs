//! Where the cursor is in a statement, and what that statement names.

use datafusion::common::TableReference;

use super::keywords::{self, CLAUSES, SEQUELS, WANT_TABLES, WANT_VALUES};
use super::lexer::{self, Kind, Token};

pub(super) struct Place<'a> {
    /// What is being typed, up to the cursor.
    pub partial: Option<Token<'a>>,
    /// Whether the quote that it starts with is closed after the cursor.
    pub is_closed: bool,
    /// The statement's other tokens, without comments.
    pub before: Vec<Token<'a>>,
    after: Vec<Token<'a>>,
}

pub(super) struct Table {
    pub name: TableReference,
    pub alias: Option<String>,
}

impl<'a> Place<'a> {
    pub fn new(text: &'a str, cursor: usize) -> Self {
        let (left, mut right) = text.split_at(cursor);
        let mut before = lexer::tokens(left);
        let partial = before.pop_if(|token| token.is_open);

        // The rest of the partial token is no token of its own.
        let mut is_closed = false;
        match partial.filter(|token| matches!(token.kind, Kind::Text | Kind::Name)) {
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
        before.retain(|token| token.kind != Kind::Comment);
        after.retain(|token| token.kind != Kind::Comment);
        Self {
            partial,
            is_closed,
            before,
            after,
        }
    }

    pub fn follows(&self, words: &str) -> bool {
        self.before.last().is_some_and(|token| token.is(words))
    }

    /// The `h` of `h.price`.
    pub fn qualifier(&self) -> Option<String> {
        match self.before.as_slice() {
            [.., name, dot] if name.is_name() && dot.is(".") => Some(name.value()),
            _ => None,
        }
    }

    /// Where the name of a setting starts, if one is being typed.
    pub fn setting_start(&self, cursor: usize) -> Option<usize> {
        let (verb, name) = self.before.split_first()?;
        let is_name = name
            .chunks(2)
            .all(|pair| pair.len() == 2 && pair[1].is("."));
        let start = name.first().or(self.partial.as_ref());
        (verb.is("SET RESET SHOW") && is_name).then(|| start.map_or(cursor, |token| token.start))
    }

    /// The keywords that usually come after the last ones.
    pub fn sequels(&self) -> &'static str {
        let is_last = |phrase: &str| {
            let mut tokens = self.before.iter().rev();
            (phrase.rsplit(' ')).all(|word| tokens.next().is_some_and(|token| token.is(word)))
        };
        let sequel = SEQUELS.iter().find(|sequel| is_last(sequel.0));
        sequel.map_or("", |sequel| sequel.1)
    }

    pub fn wants_table(&self) -> bool {
        wants_table(&self.before)
    }

    pub fn wants_value(&self) -> bool {
        match self.before.as_slice() {
            [.., last, star] if star.is("*") => !last.is("SELECT DISTINCT , ."),
            [.., last] if last.kind == Kind::Symbol => !last.is(") ]"),
            _ => self.follows(WANT_VALUES),
        }
    }

    pub fn is_in_skyline(&self) -> bool {
        clause(&self.before).is_some_and(|word| word.is("SKYLINE"))
    }

    /// All tokens, with a stand-in for what is being typed.
    fn statement(&self) -> Vec<Token<'a>> {
        [&self.before, &lexer::tokens("?"), &self.after]
            .map(Vec::as_slice)
            .concat()
    }

    /// The tables that are named anywhere in the statement.
    pub fn tables(&self) -> Vec<Table> {
        let tokens = self.statement();
        let named = (0..tokens.len()).filter(|&start| tokens[start].is_name());
        let starts = named.filter(|&start| wants_table(&tokens[..start]));
        starts.filter_map(|start| table(&tokens[start..])).collect()
    }

    /// The names that `WITH` gives.
    pub fn common_tables(&self) -> Vec<String> {
        let is_one = |run: &&[Token]| run[0].is_name() && run[1].is("AS") && run[2].is("(");
        let runs = self.before.windows(3).filter(is_one);
        runs.map(|run| run[0].value()).collect()
    }

    /// The names that select lists give.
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

/// The keyword that starts the part which these tokens end in, or the bracket that does.
fn clause<'a>(tokens: &[Token<'a>]) -> Option<Token<'a>> {
    let mut depth = 0;
    let starts = |token: &&Token| {
        depth += i32::from(token.is(")")) - i32::from(token.is("("));
        depth < 0 || (depth == 0 && token.is(CLAUSES))
    };
    tokens.iter().rev().find(starts).copied()
}

fn wants_table(before: &[Token]) -> bool {
    match before {
        [.., last] if last.is(",") => clause(before).is_some_and(|word| word.is("FROM")),
        // Not in `extract(year FROM day)`, nor in `a IS DISTINCT FROM b`.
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

/// The table whose name these tokens start with.
fn table(mut tokens: &[Token]) -> Option<Table> {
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
    Some(Table { name, alias })
}
