//! Finds the records of a JSON file one at a time, so that an array need not fit in memory.
//!
//! The scanner also drops white space, and mends what people and Python write but JSON forbids:
//! comments, a comma after the last item, and a bare `NaN`. For example:
//!
//! ```text
//! the file                             the records
//! [
//!   {"a": 1, "b": [2, 3,]}, // one     {"a":1,"b":[2,3]}
//!   {"a": NaN},                        {"a":"NaN"}
//! ]
//! ```
//!
//! The scanner only counts brackets. Whether a record is valid is left to the code that parses it.

use std::ops::ControlFlow;

use datafusion::common::{Result, exec_err};

use crate::values::is_rounded;
use crate::window::{CHUNK_BYTES, MAX_ROW_BYTES, TextWindow};

/// A callback that gets the text of a record and the line in which it starts, and may stop the
/// scan.
pub(super) type Visit<'a> = &'a mut dyn FnMut(&[u8], u64) -> Result<ControlFlow<()>>;

/// Calls `visit` with each record of the file. With a `key`, the records are in the array under
/// that key of the outermost object, as in `{"data": [...]}`. Returns `Break` if `visit` stopped
/// the scan.
pub(super) fn for_each(
    window: TextWindow,
    key: Option<&str>,
    visit: Visit,
) -> Result<ControlFlow<()>> {
    let mut scanner = RecordScanner {
        line: window.line,
        window,
        at: 0,
        value: Vec::new(),
    };
    while let Some(byte) = scanner.peek_token()? {
        let flow = match (byte, key) {
            (b',', _) => scanner.skip(),
            (b'[', _) => scanner.array(visit)?,
            (b'{', Some(key)) => scanner.wrapper(key, visit)?,
            _ => scanner.record(visit)?,
        };
        if flow.is_break() {
            return Ok(flow);
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// Returns whether `word` is an integer that does not fit in 64 bits, and loses digits as a float.
/// The parser would round it silently, so the scanner puts it in quotes.
fn is_past_64_bits(word: &[u8]) -> bool {
    const MIN_BYTES: usize = 20;

    word.len() >= MIN_BYTES
        && str::from_utf8(word).is_ok_and(|word| {
            is_rounded(word) && word.parse::<u64>().is_err() && word.parse::<i64>().is_err()
        })
}

/// A cursor in a JSON file, which copies one value at a time.
struct RecordScanner<'a> {
    window: TextWindow<'a>,
    /// The offset of the next byte in the window's text.
    at: usize,
    /// The number of the line that has the next byte.
    line: u64,
    /// The mended text of the value that was copied last.
    value: Vec<u8>,
}

impl RecordScanner<'_> {
    /// Visits each item of the array that starts at the next byte.
    fn array(&mut self, visit: Visit) -> Result<ControlFlow<()>> {
        let line = self.line;
        self.at += 1;
        loop {
            let flow = match self.expect_token(line)? {
                b']' => return Ok(self.skip()),
                b',' => self.skip(),
                _ => self.record(visit)?,
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
    }

    /// Visits each item of the array under `key`, in the object that starts at the next byte.
    fn wrapper(&mut self, key: &str, visit: Visit) -> Result<ControlFlow<()>> {
        let (line, mut is_found) = (self.line, false);
        self.at += 1;
        loop {
            match self.expect_token(line)? {
                b'}' if is_found => return Ok(self.skip()),
                b'}' => {
                    return exec_err!(
                        "the object at line {line} has no array under \"{key}\", which skyline.text.records names"
                    );
                }
                b',' | b':' => self.at += 1,
                // The value that was copied last is the key of this array.
                b'[' if serde_json::from_slice::<String>(&self.value)
                    .is_ok_and(|name| name == key) =>
                {
                    is_found = true;
                    self.value.clear();
                    if self.array(visit)?.is_break() {
                        return Ok(ControlFlow::Break(()));
                    }
                }
                _ => self.copy_value()?,
            }
        }
    }

    /// Copies and visits the next value, which must be an object.
    fn record(&mut self, visit: Visit) -> Result<ControlFlow<()>> {
        let line = self.line;
        if self.peek()? != Some(b'{') {
            let rest = String::from_utf8_lossy(self.rest());
            let shown = crate::guesses::quoted(rest.lines().next().unwrap_or_default());
            return exec_err!(
                "line {line} has {shown} where a row should be: each row must be a JSON object, as \
                 pandas writes it with orient='records'"
            );
        }
        self.copy_value()?;
        visit(&self.value, line)
    }

    /// Replaces `value` with the next token, or with all that the next bracket encloses.
    fn copy_value(&mut self) -> Result<()> {
        let (line, mut depth) = (self.line, 0_usize);
        self.value.clear();
        loop {
            let byte = self.expect_token(line)?;
            match byte {
                b'"' => self.copy_string()?,
                b'{' | b'[' | b'}' | b']' | b',' | b':' => {
                    if matches!(byte, b'}' | b']') {
                        self.value.pop_if(|last| *last == b',');
                        depth = depth.saturating_sub(1);
                    }
                    depth += usize::from(matches!(byte, b'{' | b'['));
                    self.value.push(byte);
                    self.at += 1;
                }
                _ => self.copy_word()?,
            }
            if depth == 0 {
                return Ok(());
            }
            self.check_length(line)?;
        }
    }

    /// Appends the string that starts at the next byte to `value`, with its quotes.
    fn copy_string(&mut self) -> Result<()> {
        let (start, mut has_pair) = (self.value.len(), false);
        self.value.push(b'"');
        self.at += 1;
        loop {
            self.copy_while(|byte| !matches!(byte, b'"' | b'\\' | b'\n'))?;
            let Some(byte @ (b'"' | b'\\')) = self.peek()? else {
                return exec_err!(
                    "a string in line {} is not closed: the file may be cut short",
                    self.line
                );
            };
            self.value.push(byte);
            self.at += 1;
            if byte == b'"' {
                break;
            }
            if let Some(escaped) = self.peek()? {
                self.value.push(escaped);
                self.at += 1;
                has_pair |= escaped == b'u' && matches!(self.peek()?, Some(b'd' | b'D'));
            }
        }
        // Arrow's decoder gives a wrong character for some surrogate pairs, such as `\ud842\udfb7`.
        // So a string that may have a pair is rewritten with the characters themselves.
        if has_pair && let Ok(text) = serde_json::from_slice::<String>(&self.value[start..]) {
            self.value.truncate(start);
            self.value
                .extend(serde_json::Value::from(text).to_string().bytes());
        }
        Ok(())
    }

    /// Appends a token without quotes, such as a number or `null`, to `value`. A number that the
    /// parser would refuse or round is put in quotes.
    fn copy_word(&mut self) -> Result<()> {
        // A space keeps two tokens apart, or the invalid `1 2` would be read as 12.
        if self
            .value
            .last()
            .is_some_and(|last| !b"{[,:".contains(last))
        {
            self.value.push(b' ');
        }
        let start = self.value.len();
        self.copy_while(|byte| byte > b' ' && !b"\"{}[],:/".contains(&byte))?;

        let needs_quotes = match &self.value[start..] {
            [] => return exec_err!("line {} has a character that is not JSON", self.line),
            b"NaN" | b"Infinity" | b"-Infinity" => true,
            word => is_past_64_bits(word),
        };
        if needs_quotes {
            self.value.insert(start, b'"');
            self.value.push(b'"');
        }
        Ok(())
    }

    /// Appends bytes to `value` for as long as `belongs` holds for them, also across chunks.
    fn copy_while(&mut self, belongs: impl Fn(u8) -> bool) -> Result<()> {
        while self.peek()?.is_some_and(&belongs) {
            let rest = &self.window.text.as_bytes()[self.at..];
            let length = rest
                .iter()
                .position(|&byte| !belongs(byte))
                .unwrap_or(rest.len());
            self.value.extend_from_slice(&rest[..length]);
            self.at += length;
            self.check_length(self.line)?;
        }
        Ok(())
    }

    /// Fails if the value that starts in `line` has grown past `MAX_ROW_BYTES`.
    fn check_length(&self, line: u64) -> Result<()> {
        if self.value.len() > MAX_ROW_BYTES {
            return exec_err!(
                "the value at line {line} is not closed within {} MB. If the rows are in an array \
                 inside it, name its key in skyline.text.records",
                MAX_ROW_BYTES >> 20
            );
        }
        Ok(())
    }

    /// Returns the first byte of the next token. Fails if the file ends first, since the value that
    /// starts in the line `opened` is then not closed.
    fn expect_token(&mut self, opened: u64) -> Result<u8> {
        match self.peek_token()? {
            Some(byte) => Ok(byte),
            None => {
                exec_err!("what starts in line {opened} is not closed: the file may be cut short")
            }
        }
    }

    /// Moves past white space, comments and the code fences of Markdown. Returns the first byte of
    /// the next token without taking it, or `None` at the end of the file.
    #[inline]
    fn peek_token(&mut self) -> Result<Option<u8>> {
        loop {
            match self.peek()? {
                // DOS ends a file with 0x1a, and a JSON text sequence starts each value with 0x1e.
                Some(b' ' | b'\t' | b'\x1a' | b'\x1e') => self.at += 1,
                Some(byte @ (b'\n' | b'\r')) => {
                    self.at += 1;
                    self.line += u64::from(byte == b'\n' || self.peek()? != Some(b'\n'));
                }
                Some(0xef) if self.rest().starts_with("\u{feff}".as_bytes()) => self.at += 3,
                Some(byte @ (b'/' | b'`')) => {
                    self.at += 1;
                    if self.peek()? != Some(byte) {
                        return exec_err!(
                            "line {} has a '{}' that is not JSON",
                            self.line,
                            char::from(byte)
                        );
                    }
                    while self
                        .peek()?
                        .is_some_and(|byte| !matches!(byte, b'\n' | b'\r'))
                    {
                        self.at += 1;
                    }
                }
                other => return Ok(other),
            }
        }
    }

    /// Returns the next byte without taking it, and slides the window on if it is used up.
    #[inline]
    fn peek(&mut self) -> Result<Option<u8>> {
        if self.at == self.window.text.len() {
            self.window.advance(self.at, self.line);
            self.window.fill(CHUNK_BYTES)?;
            self.at = 0;
        }
        Ok(self.rest().first().copied())
    }

    fn rest(&self) -> &[u8] {
        &self.window.text.as_bytes()[self.at..]
    }

    /// Moves past one byte.
    fn skip(&mut self) -> ControlFlow<()> {
        self.at += 1;
        ControlFlow::Continue(())
    }
}
