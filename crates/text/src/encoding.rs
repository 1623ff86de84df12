//! Finds the encoding of text.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use serde::{Deserialize, Serialize};

use super::guesses::quoted;

/// The most text outside ASCII that a guess looks at.
const EVIDENCE_BYTES: usize = 64 << 10;
const PIECE_BYTES: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Charset {
    Named(String),
    /// UTF-8 with some bytes of Windows-1252, as when two programs wrote to one file.
    Mixed,
}

impl Charset {
    pub fn of(encoding: &'static Encoding) -> Self {
        Self::Named(encoding.name().to_owned())
    }

    pub fn encoding(&self) -> Result<&'static Encoding> {
        match self {
            Self::Named(name) => Encoding::for_label(name.as_bytes())
                .ok_or_else(|| exec_datafusion_err!("{name} is not an encoding")),
            Self::Mixed => Ok(UTF_8),
        }
    }
}

/// What the first bytes show: by a byte-order mark, or by the zeros of UTF-16. Otherwise UTF-8.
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

/// The likeliest encoding of text that is not UTF-8, and a sentence that shows what it gives.
pub(super) fn guess(bytes: impl Read) -> Result<(Charset, String)> {
    let evidence = words_outside_ascii(bytes)?;
    let words = evidence
        .split(|&byte| byte == b' ')
        .filter(|word| !word.is_empty());
    let (valid, invalid): (Vec<_>, Vec<_>) = words.partition(|word| str::from_utf8(word).is_ok());
    let example = invalid.first().copied().unwrap_or_default();

    // Words of other encodings are seldom valid UTF-8 by chance.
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
        let said = format!("bytes that are not UTF-8 are read as windows-1252{example}");
        return Ok((Charset::Mixed, said));
    }

    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&evidence, true);
    let encoding = detector.guess(None, Utf8Detection::Deny);
    let shown = quoted(&encoding.decode_without_bom_handling(example).0);
    let said = format!(
        "the text is not UTF-8, and is read as {}, which gives {shown}",
        encoding.name()
    );
    Ok((Charset::of(encoding), said))
}

/// Each is followed by a space. They may lie anywhere in a file that is otherwise ASCII.
fn words_outside_ascii(mut bytes: impl Read) -> io::Result<Vec<u8>> {
    // No encoding that is guessed has these as the second byte of a character.
    let is_break = |byte: &u8| *byte < b'0' || *byte == b';';
    let (mut evidence, mut piece) = (Vec::new(), Vec::new());
    while evidence.len() < EVIDENCE_BYTES {
        let has_ended = bytes.by_ref().take(PIECE_BYTES).read_to_end(&mut piece)? == 0;
        let last_break = piece.iter().rposition(is_break).filter(|_| !has_ended);
        let whole = last_break.map_or(piece.len(), |at| at + 1);
        if !piece.is_ascii() {
            for word in piece[..whole]
                .split(is_break)
                .filter(|word| !word.is_ascii())
            {
                evidence.extend_from_slice(word);
                evidence.push(b' ');
            }
        }
        piece.drain(..whole);
        if has_ended {
            break;
        }
    }
    Ok(evidence)
}
