//! Decompresses only the first bytes of a Snappy page, its *head*.
//!
//! The `snap` crate has no call for that. So the length at the start of the page is overwritten
//! with a smaller one, the *limit*. `snap` then decompresses until its output is full, and fails at
//! the next element, with an error that says how far it got. Writers compress in blocks of 64 KiB,
//! so the limit is the wanted length rounded up to whole blocks. For 70,000 wanted bytes:
//!
//! ```text
//! stored    | 300,000 | block 0      | block 1      | literal, rest of block 2 | ...
//! forged    | 131,072 | block 0      | block 1      | ^ Err(Literal { dst_len: 0, .. })
//! output              | 65,536 bytes | 65,536 bytes |
//! ```
//!
//! Snappy's own check for damage is that the page comes to its declared length, which a head cannot
//! show. Two checks take its place: the output must fill up exactly where a literal starts, and the
//! bytes from that literal on must decode as a stream of their own ([`starts_block`]). If either
//! check fails, the true length is put back and the whole page is decompressed. If that fails too,
//! `decode.rs` hands the column to the `parquet` crate.
//!
//! # What this relies on
//!
//! Each assumption has a test below, with its number in the test's comment. Of `snap`:
//!
//! 1. When it fails with `Literal { dst_len: 0, .. }`, it has filled the output with the first
//!    bytes of the page, and leaves them there.
//! 2. It returns `Ok` only if the stream comes to exactly the declared length.
//! 3. It accepts a length that is padded to more bytes than it needs, as a forged one may be.
//! 4. It reports a literal that does not fit as `Literal`, with the literal's length, the input
//!    that is left after the literal's tag, and the space that is left in the output.
//! 5. It reports a copy that does not fit as `CopyWrite`, and a copy from before the start of the
//!    output as another error.
//!
//! Of the writers, for which the tests can only check `snap`'s own encoder:
//!
//! 6. They compress each block of 64 KiB by itself, so a block starts with a literal and copies
//!    nothing from earlier blocks. The format does not demand this.
//! 7. They give a literal the shortest tag that can hold its length.
//!
//! # What happens if an assumption fails
//!
//! A Snappy stream is decoded in order, and copies only from earlier output. So the bytes before
//! the limit depend neither on the declared length nor on anything that follows them. Assumptions 3
//! to 7 only decide whether those bytes are accepted. If one fails, an intact page is either
//! accepted with the right bytes or decompressed whole, which only costs time. Assumption 2 is what
//! every user of `snap` relies on, and it matters only for a damaged page.
//!
//! There are two ways in which the bytes can be wrong:
//!
//! - **Assumption 1 fails.** `snap` documents the error's fields, but not what the output holds
//!   after an error. A version that gave the same error and cleared the output, or had not yet
//!   written it, would yield wrong bytes. Only the unit tests guard against that, and nothing does
//!   at run time.
//! - **The page is damaged.** The two checks are a little weaker than Snappy's own, so they may
//!   pass a damaged head of a page that `snap` would refuse as a whole. `tests.rs` holds that to 1
//!   in 100 such pages of its test data, and a failure of 4, 5 or 7 could raise the share. Damage
//!   that keeps all lengths is missed by Snappy too. A page with a checksum never comes here.

use snap::Error::{CopyWrite, Literal};
use snap::raw::Decoder;

use crate::parquet::hybrid::varint;

/// The size of the blocks that Snappy writers compress one by one.
pub(in crate::parquet) const BLOCK_BYTES: usize = 1 << 16;
/// How many bytes of the block after the head are decompressed as a trial.
const TRIAL_BYTES: usize = 2048;
/// [`TRIAL_BYTES`] as the varint that starts a Snappy stream.
const TRIAL_PREAMBLE: [u8; 2] = [128, (TRIAL_BYTES / 128) as u8];

/// Returns the first `wanted` bytes of the Snappy page `stored`, which decompresses to `len` bytes.
/// Returns `None` if the page is found to be damaged, or if `wanted` exceeds `len`.
pub(in crate::parquet) fn head(mut stored: Vec<u8>, len: usize, wanted: usize) -> Option<Vec<u8>> {
    let mut rest = &stored[..];
    varint(&mut rest).filter(|&declared| declared == len && wanted <= len)?;
    let preamble = stored.len() - rest.len();
    // The first attempt stops after the blocks that are wanted. The second takes the whole page.
    for limit in [len.min(wanted.next_multiple_of(BLOCK_BYTES)), len] {
        // The limit is written over the length, seven bits to a byte. Each byte keeps its
        // continuation bit, so the varint keeps its size and the rest of the page need not move.
        for (nth, byte) in stored[..preamble].iter_mut().enumerate() {
            *byte = *byte & 128 | (limit >> (7 * nth)) as u8 & 127;
        }
        let mut bytes = vec![0; limit];
        let is_sound = match Decoder::new().decompress(&stored, &mut bytes) {
            // A stream that ends at a forged limit is shorter than its page claims to be.
            Ok(_) => limit == len,
            Err(Literal {
                len: literal,
                src_len,
                dst_len: 0,
            }) if limit < len => starts_block(&stored, literal, src_len as usize),
            Err(_) => false,
        };
        if is_sound {
            bytes.truncate(wanted);
            return Some(bytes);
        }
    }
    None
}

/// Returns whether a block seems to start at the literal at which `snap` stopped. That literal is
/// `literal` bytes long, and the last `rest` bytes of `stored` follow its tag.
///
/// The bytes from the tag on are decompressed as a new stream of [`TRIAL_BYTES`]. A true block runs
/// until that output is full. After damage, the literal is most likely in the middle of a block, so
/// that a copy soon reaches back before it, which gives another error.
fn starts_block(stored: &[u8], literal: u64, rest: usize) -> bool {
    // A length of up to 60 fits in the tag's first byte. Otherwise the length minus one follows.
    let tag = match literal {
        ..=60 => 1,
        _ => 2 + (literal - 1).ilog2() as usize / 8,
    };
    let block = &stored[stored.len().saturating_sub(rest + tag)..];
    let trial = [&TRIAL_PREAMBLE, &block[..block.len().min(2 * TRIAL_BYTES)]].concat();
    let outcome = Decoder::new().decompress(&trial, &mut [0; TRIAL_BYTES]);
    matches!(outcome, Err(Literal { .. } | CopyWrite { .. }))
}

#[cfg(test)]
mod tests {
    use snap::Error::{HeaderMismatch, Offset};
    use snap::raw::Encoder;

    use super::*;

    /// Returns bytes that are never zero, and that compress to a mix of literals and copies.
    fn page(len: usize) -> Vec<u8> {
        let mut state = 1u64;
        let byte = |_| {
            state = state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            1 + (state >> 61) as u8
        };
        (0..len).map(byte).collect()
    }

    /// Returns the elements that `snap` compresses `bytes` to, without the length before them.
    fn elements(bytes: &[u8]) -> Vec<u8> {
        let stored = Encoder::new().compress_vec(bytes).unwrap();
        let mut rest = &stored[..];
        varint(&mut rest).unwrap();
        rest.to_vec()
    }

    /// Returns a stream of `elements` that declares the length `len`, in as few bytes as it takes.
    fn stream(mut len: usize, elements: &[u8]) -> Vec<u8> {
        let mut stream = Vec::new();
        while len >= 128 {
            stream.push(len as u8 | 128);
            len >>= 7;
        }
        [&stream[..], &[len as u8], elements].concat()
    }

    /// Returns a literal whose length takes `extra` bytes after the first byte of its tag.
    fn literal(bytes: &[u8], extra: usize) -> Vec<u8> {
        let last = bytes.len() - 1;
        let code = if extra == 0 { last } else { 59 + extra };
        [&[(code as u8) << 2], &last.to_le_bytes()[..extra], bytes].concat()
    }

    /// Returns a copy of `len` bytes from `offset` bytes back.
    fn copy(len: u8, offset: u8) -> Vec<u8> {
        vec![(len - 1) << 2 | 2, offset, 0]
    }

    fn decompress(len: usize, elements: &[Vec<u8>]) -> Result<Vec<u8>, snap::Error> {
        Decoder::new().decompress_vec(&stream(len, &elements.concat()))
    }

    /// The lengths of literals at which the shortest tag grows, each with the tag's extra bytes.
    const TAG_SIZES: [(usize, usize); 6] =
        [(1, 0), (60, 0), (61, 1), (256, 1), (257, 2), (65_536, 2)];

    /// Checks assumption 1. If this test fails, `head` returns wrong bytes and must not be used.
    #[test]
    fn snap_leaves_a_full_output_in_place_when_it_fails() {
        let page = page(4 * BLOCK_BYTES);
        for limit in [BLOCK_BYTES, 3 * BLOCK_BYTES] {
            let mut output = vec![0; limit];
            let outcome = Decoder::new().decompress(&stream(limit, &elements(&page)), &mut output);
            assert!(matches!(outcome, Err(Literal { dst_len: 0, .. })));
            assert!(output == page[..limit], "{limit}");
        }
    }

    /// Checks assumption 2.
    #[test]
    fn snap_succeeds_only_at_the_declared_length() {
        let elements = [literal(b"abc", 0), literal(b"de", 0)];
        assert_eq!(decompress(5, &elements).unwrap(), b"abcde");
        assert!(decompress(3, &elements).is_err());
        assert!(matches!(
            decompress(6, &elements),
            Err(HeaderMismatch { .. })
        ));
    }

    /// Checks assumption 3.
    #[test]
    fn snap_accepts_a_padded_length() {
        for padding in 0..4 {
            let stored = [
                vec![3 | 128],
                vec![128; padding],
                vec![0],
                literal(b"abc", 0),
            ]
            .concat();
            assert_eq!(Decoder::new().decompress_vec(&stored).unwrap(), b"abc");
        }
    }

    /// Checks assumption 4.
    #[test]
    fn snap_says_where_a_literal_did_not_fit() {
        for (len, extra) in TAG_SIZES {
            let elements = [literal(b"abc", 0), literal(&page(len), extra), copy(4, 1)];
            for space in [0, len - 1] {
                let expected = Literal {
                    len: len as u64,
                    src_len: (len + copy(4, 1).len()) as u64,
                    dst_len: space as u64,
                };
                assert_eq!(decompress(3 + space, &elements), Err(expected));
            }
        }
    }

    /// Checks assumption 5.
    #[test]
    fn snap_tells_a_copy_that_does_not_fit_from_one_that_starts_too_early() {
        let outcome = |len, offset| decompress(len, &[literal(b"abc", 0), copy(8, offset)]);
        for len in [3, 10] {
            assert!(matches!(outcome(len, 3), Err(CopyWrite { .. })));
        }
        assert!(matches!(outcome(11, 4), Err(Offset { .. })));
    }

    /// Checks assumption 6.
    #[test]
    fn snap_compresses_each_block_by_itself() {
        let page = page(3 * BLOCK_BYTES + 5000);
        let blocks: Vec<_> = page.chunks(BLOCK_BYTES).map(elements).collect();
        assert!(elements(&page) == blocks.concat());
    }

    /// Checks assumption 7.
    #[test]
    fn snap_writes_the_shortest_tag() {
        // No four bytes repeat among these, so the encoder finds nothing to copy.
        let distinct: Vec<u8> = (0..1 << 15)
            .flat_map(|n: u16| (n | 1 << 15).to_be_bytes())
            .collect();
        for (len, extra) in TAG_SIZES {
            assert!(
                elements(&distinct[..len]) == literal(&distinct[..len], extra),
                "{len}"
            );
        }
    }

    /// The page lacks its end, so decompressing all of it would fail. Its length takes four bytes,
    /// of which the limit needs three.
    #[test]
    fn the_shortcut_is_taken_whatever_literal_starts_the_next_block() {
        let (first, len) = (page(BLOCK_BYTES), 1 << 21);
        for (next, extra) in TAG_SIZES {
            let parts = [
                elements(&first),
                literal(&page(next), extra),
                copy(64, 1).repeat(40),
            ];
            let found = head(stream(len, &parts.concat()), len, 1000);
            assert!(found.is_some_and(|found| found == first[..1000]), "{next}");
        }
    }

    /// Each of these valid pages breaks assumption 6 or 7 just after its first block.
    #[test]
    fn other_writers_get_the_right_bytes() {
        let first = page(BLOCK_BYTES);
        let seams = [
            (copy(8, 100), 8),
            ([literal(b"abc", 0), copy(8, 100)].concat(), 11),
            (literal(b"abc", 4), 3),
            (literal(&page(100), 3), 100),
        ];
        for (seam, seam_len) in seams {
            let len = BLOCK_BYTES + seam_len + 5000;
            let parts = [elements(&first), seam, elements(&page(5000))];
            let found = head(stream(len, &parts.concat()), len, BLOCK_BYTES);
            assert!(found.is_some_and(|found| found == first), "{seam_len}");
        }
    }
}
