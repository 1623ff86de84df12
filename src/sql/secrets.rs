//! Hides the secrets of `ATTACH` in SQL that is about to be shown, logged or saved.
//!
//! Such SQL is often what failed to parse. With one quote missing, a secret lies outside any string,
//! and with a slip of the finger its option has another name. So the text is not searched for
//! secrets. From `ATTACH` on, it is shown only for as long as it is known to be harmless:
//!
//! ```text
//! ATTACH 'w' AS lake (TOKEN 'abc', TYPE iceberg)     ATTACH 'w' AS lake (TOKEN '***', TYPE iceberg)
//! ATTACH 'w' AS lake (TOKN 'abc', TYPE iceberg)      ATTACH 'w' AS lake (*************************
//! ```

/// The options that hold secrets.
const SECRET: &str = "TOKEN CLIENT_SECRET";
/// The other options that take a value.
const PUBLIC: &str = "TYPE ENDPOINT AUTHORIZATION_TYPE CLIENT_ID OAUTH2_SERVER_URI OAUTH2_SCOPE REGION \
    SIGV4_SERVICE PREFIX ACCESS_DELEGATION_MODE";
/// The other words of `ATTACH`.
const KEYWORDS: &str = "ATTACH OR REPLACE DATABASE IF NOT EXISTS AS READ_ONLY TRUE FALSE GETENV";

fn is_in_word(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

fn is_among(word: &str, words: &str) -> bool {
    (words.split_whitespace()).any(|one| one.eq_ignore_ascii_case(word))
}

/// Splits off the first piece of `text`: a word, a quoted text, a run of blanks, or one character. A
/// quote that is never closed is one character.
fn split(text: &str) -> (&str, &str) {
    let end_of =
        |is_part: fn(char) -> bool| text.find(|letter| !is_part(letter)).unwrap_or(text.len());
    text.split_at(match text.chars().next() {
        Some(quote @ ('\'' | '"')) => text[1..].find(quote).map_or(1, |at| at + 2),
        Some(first) if is_in_word(first) => end_of(is_in_word),
        Some(first) if first.is_whitespace() => end_of(char::is_whitespace),
        first => first.map_or(0, char::len_utf8),
    })
}

/// Returns the offset of the first word that may start an `ATTACH`, or one of its secrets if the verb
/// is misspelt. Quotes and comments do not count, since they may be what is wrong.
fn start(text: &str) -> Option<usize> {
    let mut previous = ' ';
    let mut starts = text.char_indices().filter(|&(_, letter)| {
        is_in_word(letter) & !is_in_word(std::mem::replace(&mut previous, letter))
    });
    let is_it = |&(at, _): &(usize, char)| {
        let (word, rest) = split(&text[at..]);
        let (before, after) = (text[..at].trim_end(), rest.trim_start());
        // In `WHERE verb = 'attach'` or `SELECT 'token'`, the word is a whole string.
        let is_string = text[..at].ends_with(['\'', '"']) && rest.starts_with(['\'', '"']);
        let is_quoted_next = after.starts_with(['\'', '"']) && !is_string;
        let is_first =
            before.is_empty() || before.ends_with(';') || text[before.len()..at].contains('\n');
        match is_among(word, "ATTACH") {
            true => is_first || is_quoted_next || is_among(split(after).0, "DATABASE IF OR"),
            false => is_among(word, SECRET) && is_quoted_next && before.ends_with(['(', ',']),
        }
    };
    starts.find(is_it).map(|found| found.0)
}

/// Returns `text` with a star in place of each character but a line break.
fn stars(text: &str) -> String {
    text.chars()
        .map(|letter| if letter == '\n' { '\n' } else { '*' })
        .collect()
}

/// Returns `sql` with stars in place of what may be a secret. Lines and columns stay where they are.
pub(crate) fn without_secrets(sql: &str) -> String {
    let (mut shown, mut rest) = (String::new(), sql);
    while let Some(at) = start(rest) {
        shown.push_str(&rest[..at]);
        rest = statement(&rest[at..], &mut shown);
    }
    shown + rest
}

/// Appends what may be shown of the statement that starts `rest`, and returns the text after it.
fn statement<'a>(mut rest: &'a str, shown: &mut String) -> &'a str {
    // The latest word, if no value has followed it yet.
    let mut word = "";
    while !rest.is_empty() {
        // A comment may hold an old secret.
        if rest.starts_with("--") {
            let (comment, after) = rest.split_at(rest.find('\n').unwrap_or(rest.len()));
            shown.push_str(&format!("--{}", stars(&comment[2..])));
            rest = after;
            continue;
        }
        let (piece, after) = split(rest);
        let is_quoted = piece.len() > 1 && piece.starts_with(['\'', '"']);
        // A string that has lost a quote ends where the next one starts, so no delimiter follows it.
        let next = split(after.trim_start()).0;
        let is_whole = is_among(next, ", ) AS") || word.eq_ignore_ascii_case("AS") && next == "(";
        let is_value = (is_quoted || piece.starts_with(is_in_word)) && is_whole;
        if is_among(word, SECRET) && is_value && !next.eq_ignore_ascii_case("AS") {
            let inside = if is_quoted {
                &piece[1..piece.len() - 1]
            } else {
                piece
            };
            let quote = if is_quoted { &piece[..1] } else { "" };
            shown.push_str(&format!("{quote}{}{quote}", stars(inside)));
            word = "";
        } else if is_value
            && (is_among(word, PUBLIC) || is_among(word, KEYWORDS))
            && is_plain(piece, word)
        {
            shown.push_str(piece);
            word = "";
        } else if [SECRET, PUBLIC, KEYWORDS]
            .iter()
            .any(|words| is_among(piece, words))
            && (!is_among(word, SECRET) || is_among(piece, "GETENV"))
        {
            shown.push_str(piece);
            word = piece;
        } else if piece.trim().is_empty() || piece == "(" && is_among(word, "GETENV") {
            shown.push_str(piece);
        } else if is_among(piece, "( ) , ;") && !is_among(word, SECRET) {
            shown.push_str(piece);
            word = "";
            if piece == ";" {
                return after;
            }
        } else {
            shown.push_str(&stars(rest));
            return "";
        }
        rest = after;
    }
    rest
}

/// Returns whether the value `piece` has no room for a secret. A URL could have a password or a
/// query, and `getenv` takes only the name of a variable.
fn is_plain(piece: &str, word: &str) -> bool {
    match is_among(word, "GETENV") {
        true => piece.trim_matches('\'').chars().all(is_in_word),
        false => {
            !(piece.contains("://") && piece.contains(['@', '?']) || piece.contains([',', '(']))
        }
    }
}
