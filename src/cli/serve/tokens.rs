//! Reads the clients' tokens from `SKYLINE_TOKEN` and from the file of `--tokens`.
//!
//! ```text
//! # Each line has a client's name and its token.
//! pricing:4f1c9a7e
//! search: 0b7d22c3   # until March
//! ```
//!
//! An error gives the number of a line and never its text, of which any part may be a token.

use std::collections::HashMap;

use datafusion::common::{Result, exec_err};

use super::files::ConfigFile;
use crate::flight::Token;

/// The variable that holds one token. It is also the name of that token's client in the log.
const VARIABLE: &str = "SKYLINE_TOKEN";
const QUOTES: [char; 2] = ['"', '\''];

/// Returns all tokens, or `None` if there is no `file` and the variable is not set.
pub(super) fn read(file: Option<&ConfigFile>) -> Result<Option<Vec<Token>>> {
    let variable = std::env::var_os(VARIABLE);
    let variable = variable.as_ref().map(|secret| secret.to_string_lossy());
    let mut tokens = TokenList::default();
    if let Some(secret) = &variable {
        tokens.add(VARIABLE, secret, VARIABLE.into())?;
    }
    let Some(file) = file else {
        return Ok(variable.is_some().then_some(tokens.tokens));
    };
    let text = file.secret_text()?;
    // A file that is being rewritten is empty for a moment, which must not lock every client out.
    if text.trim().is_empty() {
        return exec_err!("{file} is empty: write a line name:token for each client");
    }
    for (number, line) in (1..).zip(text.lines()) {
        let line = without_comment(line).trim();
        if line.is_empty() {
            continue;
        }
        let added = match line.split_once(':') {
            Some((name, secret)) => {
                tokens.add(name.trim(), secret.trim(), format!("line {number}"))
            }
            None => exec_err!("expected name:token"),
        };
        added.map_err(|error| error.context(format!("{file}, line {number}")))?;
    }
    Ok(Some(tokens.tokens))
}

/// Cuts `line` at a `#` that starts it or follows white space. Any other `#` is part of a token.
fn without_comment(line: &str) -> &str {
    let mut marks = line.match_indices('#').map(|(at, _)| &line[..at]);
    let before = marks.find(|before| before.chars().next_back().is_none_or(char::is_whitespace));
    before.unwrap_or(line)
}

/// The tokens that have been read so far.
#[derive(Default)]
struct TokenList<'a> {
    tokens: Vec<Token>,
    /// The place, such as `line 3`, at which each name and each token was given.
    places: HashMap<(&'static str, &'a str), String>,
}

impl<'a> TokenList<'a> {
    fn add(&mut self, name: &'a str, secret: &'a str, place: String) -> Result<()> {
        if name.is_empty() {
            return exec_err!("expected a name before the colon");
        }
        // Quotes may or may not be meant as part of the token, and a guess could be wrong.
        let is_quoted =
            name.starts_with(QUOTES) || secret.starts_with(QUOTES) && secret.ends_with(QUOTES);
        if is_quoted && place != VARIABLE {
            return exec_err!("write name:token without quotes");
        }
        self.tokens.push(Token::try_new(name, secret)?);
        for (part, text) in [("name", name), ("token", secret)] {
            if let Some(first) = self.places.insert((part, text), place.clone()) {
                return exec_err!("{first} has the same {part}");
            }
        }
        Ok(())
    }
}
