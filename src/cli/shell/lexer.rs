//! Splits SQL that is still being typed into tokens, for completion and highlighting.
//!
//! Unlike the parser's tokenizer, this accepts any text, such as a string with no closing quote,
//! and gives positions in bytes.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TokenKind {
    /// A keyword, or a name without quotes.
    Word,
    Number,
    /// A string or a path, in single quotes.
    String,
    /// A name in double quotes.
    QuotedName,
    Comment,
    /// Any other single character.
    Symbol,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub kind: TokenKind,
    /// The byte offset of the token in the text.
    pub start: usize,
    /// The token as it was typed, quotes included.
    pub text: &'a str,
    /// Whether the next character typed could become part of the token. Only the last token can be
    /// open: a word or a number at the very end, or an unclosed quote or comment.
    pub is_open: bool,
}

impl Token<'_> {
    /// Returns whether the token is one of `words`, a list of keywords or symbols separated by
    /// spaces. Case is ignored.
    pub fn is(&self, words: &str) -> bool {
        (words.split_whitespace()).any(|word| word.eq_ignore_ascii_case(self.text))
    }

    /// Returns whether the token could name a table or a column. A string can, as a path.
    pub fn is_name(&self) -> bool {
        matches!(
            self.kind,
            TokenKind::Word | TokenKind::QuotedName | TokenKind::String
        )
    }

    /// Returns what the token stands for: the unescaped text inside its quotes, or without quotes,
    /// its text in lower case.
    pub fn value(&self) -> String {
        if !matches!(self.kind, TokenKind::String | TokenKind::QuotedName) {
            return self.text.to_lowercase();
        }
        let (quote, rest) = self.text.split_at(1);
        let inside = &rest[..rest.len() - usize::from(!self.is_open)];
        inside.replace(&quote.repeat(2), quote)
    }
}

pub(super) fn is_in_word(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// Splits `text` into tokens, skipping whitespace.
pub(super) fn tokens(text: &str) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let word_end = || rest.find(|letter| !is_in_word(letter));
        let (kind, end) = match first {
            '\'' => (TokenKind::String, quoted_length(rest, first)),
            '"' => (TokenKind::QuotedName, quoted_length(rest, first)),
            '-' if rest.starts_with("--") => (TokenKind::Comment, rest.find('\n')),
            '/' if rest.starts_with("/*") => {
                (TokenKind::Comment, rest[2..].find("*/").map(|at| at + 4))
            }
            '0'..='9' => (TokenKind::Number, word_end()),
            _ if is_in_word(first) => (TokenKind::Word, word_end()),
            _ => (TokenKind::Symbol, Some(first.len_utf8())),
        };
        let (own, after) = rest.split_at(end.unwrap_or(rest.len()));
        tokens.push(Token {
            kind,
            start: text.len() - rest.len(),
            text: own,
            is_open: end.is_none(),
        });
        rest = after.trim_start();
    }
    tokens
}

/// Returns the length in bytes of the quoted token that starts `text`, or `None` if its quote is
/// not closed. Two quotes in a row stand for one, and do not close it.
fn quoted_length(text: &str, quote: char) -> Option<usize> {
    let mut end = 1;
    loop {
        end += text[end..].find(quote)? + 1;
        if !text[end..].starts_with(quote) {
            return Some(end);
        }
        end += 1;
    }
}
