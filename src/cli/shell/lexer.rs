//! Cuts text that is still being typed into tokens. Unlike the parser's tokenizer, it accepts
//! anything, and gives places in bytes.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Word,
    Number,
    /// In single quotes.
    Text,
    /// In double quotes.
    Name,
    Comment,
    Symbol,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    pub start: usize,
    pub text: &'a str,
    /// Whether what is typed next would become a part of it.
    pub is_open: bool,
}

impl Token<'_> {
    /// Whether it is one of these keywords or symbols, which spaces separate.
    pub fn is(&self, words: &str) -> bool {
        (words.split_whitespace()).any(|word| word.eq_ignore_ascii_case(self.text))
    }

    pub fn is_name(&self) -> bool {
        matches!(self.kind, Kind::Word | Kind::Name | Kind::Text)
    }

    /// What it stands for: without its quotes, or else in lower case.
    pub fn value(&self) -> String {
        if !matches!(self.kind, Kind::Text | Kind::Name) {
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

pub(super) fn tokens(text: &str) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let word_end = || rest.find(|letter| !is_in_word(letter));
        let (kind, end) = match first {
            '\'' => (Kind::Text, quoted_length(rest, first)),
            '"' => (Kind::Name, quoted_length(rest, first)),
            '-' if rest.starts_with("--") => (Kind::Comment, rest.find('\n')),
            '/' if rest.starts_with("/*") => (Kind::Comment, rest[2..].find("*/").map(|at| at + 4)),
            '0'..='9' => (Kind::Number, word_end()),
            _ if is_in_word(first) => (Kind::Word, word_end()),
            _ => (Kind::Symbol, Some(first.len_utf8())),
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

/// `None` if the quote is not closed. Two quotes in a row stand for one.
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
