//! Decodes a file to UTF-8 a part at a time, for the CSV and JSON parsers.

use std::fmt;
use std::io::Read;

use datafusion::common::{DataFusionError, Result};
use encoding_rs::{Decoder, DecoderResult, WINDOWS_1252};

use super::encoding::Charset;

/// The number of bytes that are read and decoded at a time. A chunk is small enough for its text
/// and its cells to stay in the processor's cache.
pub(super) const CHUNK_BYTES: usize = 128 << 10;
/// The most text that a parser holds while it looks for the end of a row.
pub(super) const MAX_ROW_BYTES: usize = 256 << 20;
/// The number of bytes that are kept of the previous chunk, since a malformed sequence may have
/// begun there.
const LOOK_BACK: usize = 4;

/// A part of a file as UTF-8, which slides towards the file's end. `fill` extends it at the back,
/// and `advance` drops what has been parsed from the front.
///
/// ```text
/// |---- dropped ----|======== text ========|---- not yet read ----|
///         advance ->                  fill ->
/// ```
pub(super) struct TextWindow<'a> {
    pub text: String,
    /// The number of the line in which `text` starts, counted from 1.
    pub line: u64,
    /// Whether `text` reaches to the end of the file.
    pub has_ended: bool,
    source: Box<dyn Read + 'a>,
    decoder: Decoder,
    /// Whether bytes that are not UTF-8 are read as Windows-1252, instead of being an error.
    is_mixed: bool,
    /// The chunk that was read last, after up to `LOOK_BACK` bytes of the chunk before.
    bytes: Vec<u8>,
}

impl<'a> TextWindow<'a> {
    pub fn new(source: impl Read + 'a, charset: &Charset) -> Result<Self> {
        Ok(Self {
            text: String::new(),
            line: 1,
            has_ended: false,
            source: Box::new(source),
            decoder: charset.encoding()?.new_decoder_with_bom_removal(),
            is_mixed: *charset == Charset::Mixed,
            bytes: Vec::new(),
        })
    }

    /// Reads until `text` has at least `length` bytes, or the file ends.
    pub fn fill(&mut self, length: usize) -> Result<()> {
        while self.text.len() < length && !self.has_ended {
            self.bytes
                .drain(..self.bytes.len().saturating_sub(LOOK_BACK));
            let start = self.bytes.len();
            self.bytes.reserve(CHUNK_BYTES);
            let mut chunk = self.source.by_ref().take(CHUNK_BYTES as u64);
            self.has_ended = chunk.read_to_end(&mut self.bytes)? < CHUNK_BYTES;
            self.decode(start)?;
        }
        Ok(())
    }

    /// Drops the text before `offset`. The caller gives the number of the `line` that has that
    /// offset.
    pub fn advance(&mut self, offset: usize, line: u64) {
        self.text.drain(..offset);
        self.line = line;
    }

    /// Drops the text before the start of `line`, reading on as far as is needed. If the file has
    /// fewer lines, no text remains.
    pub fn advance_to(&mut self, line: u64) -> Result<()> {
        let mut offset = 0;
        while self.line < line {
            let rest = &self.text[offset..];
            match rest.find(['\r', '\n']) {
                // A line end in the last byte is not counted yet: it may be half of `\r\n`.
                Some(end) if end + 1 < rest.len() || self.has_ended => {
                    offset += end + 1 + usize::from(rest[end..].starts_with("\r\n"));
                    self.line += 1;
                }
                _ if self.has_ended => {
                    offset = self.text.len();
                    break;
                }
                end => {
                    self.advance(offset + end.unwrap_or(rest.len()), self.line);
                    self.fill(CHUNK_BYTES)?;
                    offset = 0;
                }
            }
        }
        self.advance(offset, self.line);
        Ok(())
    }

    /// Decodes `bytes` from the offset `at` on, and appends the result to `text`.
    fn decode(&mut self, mut at: usize) -> Result<()> {
        loop {
            let rest = &self.bytes[at..];
            self.text.reserve(rest.len() + 16);
            let (result, read) = self.decoder.decode_to_string_without_replacement(
                rest,
                &mut self.text,
                self.has_ended,
            );
            at += read;
            match result {
                DecoderResult::InputEmpty => return Ok(()),
                DecoderResult::OutputFull => {}
                DecoderResult::Malformed(length, after) if self.is_mixed => {
                    let end = at.saturating_sub(after.into());
                    let stray = &self.bytes[end.saturating_sub(length.into())..end];
                    self.text += &WINDOWS_1252.decode_without_bom_handling(stray).0;
                }
                DecoderResult::Malformed(..) => {
                    return Err(DataFusionError::External(Box::new(Undecodable {
                        line: self.line + line_ends(self.text.as_bytes()),
                        encoding: self.decoder.encoding().name(),
                    })));
                }
            }
        }
    }
}

/// Counts the line ends in `text`. Each of `\n`, `\r\n` and `\r` is one.
pub(super) fn line_ends(text: &[u8]) -> u64 {
    let ends_line =
        |&at: &usize| text[at] == b'\n' || (text[at] == b'\r' && text.get(at + 1) != Some(&b'\n'));
    (0..text.len()).filter(ends_line).count() as u64
}

/// The error for bytes that are not valid in the file's encoding. It has a type of its own so that
/// the inspection can recognize it, and try another encoding.
#[derive(Debug)]
pub(super) struct Undecodable {
    line: u64,
    encoding: &'static str,
}

impl Undecodable {
    /// Returns whether `error` wraps an `Undecodable`.
    pub fn is(error: &DataFusionError) -> bool {
        matches!(error, DataFusionError::External(inner) if inner.is::<Self>())
    }
}

impl fmt::Display for Undecodable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { line, encoding } = self;
        write!(
            f,
            "line {line} is not {encoding} text: save the file as UTF-8, or for a table set skyline.text.encoding"
        )
    }
}

impl std::error::Error for Undecodable {}

/// Decodes the whole of a small text file whose encoding is not known. Returns the text, and a
/// clause for a warning if the encoding had to be guessed.
pub fn decode(bytes: &[u8]) -> Result<(String, Option<String>)> {
    use super::encoding;

    let (charset, guess) = match encoding::of_head(bytes)? {
        found if found != encoding_rs::UTF_8 || str::from_utf8(bytes).is_ok() => {
            (Charset::of(found), None)
        }
        _ => encoding::guess(bytes).map(|(charset, warning)| (charset, Some(warning)))?,
    };
    let mut window = TextWindow::new(bytes, &charset)?;
    window.fill(usize::MAX)?;
    Ok((window.text, guess))
}
