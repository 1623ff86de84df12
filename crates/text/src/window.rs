//! A stretch of a file as UTF-8, which slides towards the end.

use std::fmt;
use std::io::Read;

use datafusion::common::{DataFusionError, Result};
use encoding_rs::{Decoder, DecoderResult, WINDOWS_1252};

use super::encoding::Charset;

/// Small enough for the text and its cells to stay in the processor's cache.
pub(super) const BLOCK_BYTES: usize = 128 << 10;
/// The most text that is held for want of the end of a row.
pub(super) const MOST_BYTES: usize = 256 << 20;
/// A malformed sequence may have begun this far back in the bytes read before.
const LOOK_BACK: usize = 4;

pub(super) struct Window<'a> {
    pub text: String,
    /// The line that `text` starts in, from 1.
    pub line: u64,
    /// Whether `text` reaches to the end of the file.
    pub has_ended: bool,
    source: Box<dyn Read + 'a>,
    decoder: Decoder,
    is_mixed: bool,
    bytes: Vec<u8>,
}

impl<'a> Window<'a> {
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

    /// Reads until the text is this long, or the file ends.
    pub fn fill(&mut self, length: usize) -> Result<()> {
        while self.text.len() < length && !self.has_ended {
            self.bytes
                .drain(..self.bytes.len().saturating_sub(LOOK_BACK));
            let start = self.bytes.len();
            self.bytes.reserve(BLOCK_BYTES);
            let mut block = self.source.by_ref().take(BLOCK_BYTES as u64);
            self.has_ended = block.read_to_end(&mut self.bytes)? < BLOCK_BYTES;
            self.decode(start)?;
        }
        Ok(())
    }

    /// Drops the text before `offset`, which is in `line`.
    pub fn advance(&mut self, offset: usize, line: u64) {
        self.text.drain(..offset);
        self.line = line;
    }

    /// Drops the text before a line.
    pub fn advance_to(&mut self, line: u64) -> Result<()> {
        let mut offset = 0;
        while self.line < line {
            let rest = &self.text[offset..];
            match rest.find(['\r', '\n']) {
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
                    self.fill(BLOCK_BYTES)?;
                    offset = 0;
                }
            }
        }
        self.advance(offset, self.line);
        Ok(())
    }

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

/// Counts `\n`, `\r\n` and `\r`.
pub(super) fn line_ends(text: &[u8]) -> u64 {
    let ends_line =
        |&at: &usize| text[at] == b'\n' || (text[at] == b'\r' && text.get(at + 1) != Some(&b'\n'));
    (0..text.len()).filter(ends_line).count() as u64
}

/// An error of its own type, since it can be a reason to try another encoding.
#[derive(Debug)]
pub(super) struct Undecodable {
    line: u64,
    encoding: &'static str,
}

impl Undecodable {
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

/// All of a small file, and what to say if its encoding is a guess.
pub fn decode(bytes: &[u8]) -> Result<(String, Option<String>)> {
    use super::encoding;

    let (charset, guess) = match encoding::of_head(bytes)? {
        found if found != encoding_rs::UTF_8 || str::from_utf8(bytes).is_ok() => {
            (Charset::of(found), None)
        }
        _ => encoding::guess(bytes).map(|(charset, said)| (charset, Some(said)))?,
    };
    let mut window = Window::new(bytes, &charset)?;
    window.fill(usize::MAX)?;
    Ok((window.text, guess))
}
