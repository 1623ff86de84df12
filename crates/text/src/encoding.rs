//! Finds the character encoding of a text file.
//!
//! `of_head` recognizes UTF-16 from the first bytes, and otherwise assumes UTF-8. `guess` is asked
//! only once the text has proved not to be UTF-8.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use serde::{Deserialize, Serialize};

use super::guesses::quoted;

/// `guess` stops reading once it has this many bytes of words that are not ASCII.
const EVIDENCE_BYTES: usize = 64 << 10;
/// The number of bytes that are read at a time in the search for words that are not ASCII.
const SEARCH_BYTES: u64 = 64 << 10;

/// A file's encoding, in a form that can be serialized.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Charset {
    /// One encoding for the whole file, by its name in `encoding_rs`.
    Named(String),
    /// UTF-8 with some bytes of Windows-1252, as when two programs wrote to one file.
    Mixed,
}

impl Charset {
    pub fn of(encoding: &'static Encoding) -> Self {
        Self::Named(encoding.name().to_owned())
    }

    /// Returns the encoding to decode with. For `Mixed` that is UTF-8, and `TextWindow` decodes the
    /// other bytes itself.
    pub fn encoding(&self) -> Result<&'static Encoding> {
        match self {
            Self::Named(name) => Encoding::for_label(name.as_bytes())
                .ok_or_else(|| exec_datafusion_err!("{name} is not an encoding")),
            Self::Mixed => Ok(UTF_8),
        }
    }
}

/// Returns the encoding that the first bytes show, by a byte-order mark or by the zero bytes of
/// UTF-16, and otherwise UTF-8. Fails for UTF-32.
pub(super) fn of_head(head: &[u8]) -> Result<&'static Encoding> {
    if matches!(
        head,
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [1..=255, 0, 0, 0, 1..=255, 0, 0, 0, ..]
    ) {
        return exec_err!("it is UTF-32 text: save it as UTF-8");
    }
    if let Some((encoding, _)) = Encoding::for_bom(head) {
        return Ok(encoding);
    }
    // In UTF-16, each ASCII character is a pair of bytes of which one is zero. If more than a
    // quarter of the pairs are so, the side of the zero gives the byte order.
    let pairs = head.as_chunks::<2>().0;
    let is_common = |side: usize| {
        let is_narrow = |pair: &&[u8; 2]| pair[side] == 0 && pair[1 - side] != 0;
        4 * pairs.iter().filter(is_narrow).count() > pairs.len()
    };
    Ok(match (is_common(0), is_common(1)) {
        (true, false) => UTF_16BE,
        (false, true) => UTF_16LE,
        _ => UTF_8,
    })
}

/// Guesses the encoding of text that is not UTF-8. Also returns a clause for a warning, which shows
/// a decoded word so that the user can judge the guess.
pub(super) fn guess(bytes: impl Read) -> Result<(Charset, String)> {
    let evidence = words_outside_ascii(bytes)?;
    let words = evidence
        .split(|&byte| byte == b' ')
        .filter(|word| !word.is_empty());
    let (valid, invalid): (Vec<_>, Vec<_>) = words.partition(|word| str::from_utf8(word).is_ok());
    let example = invalid.first().copied().unwrap_or_default();

    // Words in other encodings are seldom valid UTF-8 by chance. So if at least half of the words
    // are valid, the file is UTF-8 with some stray bytes.
    if valid.len() >= invalid.len() {
        let mut shown = String::new();
        for chunk in example.utf8_chunks() {
            shown += chunk.valid();
            shown += &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
        }
        let example = if shown.is_empty() {
            shown
        } else {
            format!(", as in {}", quoted(&shown))
        };
        let warning = format!("bytes that are not UTF-8 are read as windows-1252{example}");
        return Ok((Charset::Mixed, warning));
    }

    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&evidence, true);
    let encoding = detector.guess(None, Utf8Detection::Deny);
    let shown = quoted(&encoding.decode_without_bom_handling(example).0);
    let warning = format!(
        "the text is not UTF-8, and is read as {}, which gives {shown}",
        encoding.name()
    );
    Ok((Charset::of(encoding), warning))
}

/// Collects the words that have a byte outside ASCII, each followed by a space. The search may go
/// through the whole file, since such words may lie anywhere in text that is otherwise ASCII.
fn words_outside_ascii(mut bytes: impl Read) -> io::Result<Vec<u8>> {
    // Splitting at these bytes never cuts a character: no encoding that is guessed has them as the
    // second byte of one.
    let is_break = |byte: &u8| *byte < b'0' || *byte == b';';
    let (mut evidence, mut buffer) = (Vec::new(), Vec::new());
    while evidence.len() < EVIDENCE_BYTES {
        let has_ended = bytes.by_ref().take(SEARCH_BYTES).read_to_end(&mut buffer)? == 0;
        // A word that the chunk cuts short stays in the buffer for the next round.
        let last_break = buffer.iter().rposition(is_break).filter(|_| !has_ended);
        let whole = last_break.map_or(buffer.len(), |at| at + 1);
        if !buffer.is_ascii() {
            for word in buffer[..whole]
                .split(is_break)
                .filter(|word| !word.is_ascii())
            {
                evidence.extend_from_slice(word);
                evidence.push(b' ');
            }
        }
        buffer.drain(..whole);
        if has_ended {
            break;
        }
    }
    Ok(evidence)
}
