//! Decompresses only the first bytes of a Snappy page.
//!
//! The `snap` crate has no call for that. So it is told that the page is shorter, and its error on
//! running out of room says how far it got.
//!
//! Snappy's own test for damage is that the page comes to its length. A head has one in its place:
//! writers compress block by block, so a sound head ends just where a stream of its own begins.

use snap::Error::{CopyWrite, Literal};
use snap::raw::Decoder;

use super::hybrid::varint;

const BLOCK_BYTES: usize = 1 << 16;
/// So much of the next block is tried.
const TRIAL_BYTES: usize = 2048;
const TRIAL_PREAMBLE: [u8; 2] = [128, (TRIAL_BYTES / 128) as u8];

/// The first `wanted` bytes of a page that has `len`. `None` if it is found to be damaged.
pub(super) fn head(mut stored: Vec<u8>, len: usize, wanted: usize) -> Option<Vec<u8>> {
    let mut rest = &stored[..];
    varint(&mut rest).filter(|&declared| declared == len && wanted <= len)?;
    let preamble = stored.len() - rest.len();
    for read_budget in [len.min(wanted.next_multiple_of(BLOCK_BYTES)), len] {
        // A varint may be longer than it has to be.
        for (nth, byte) in stored[..preamble].iter_mut().enumerate() {
            *byte = *byte & 128 | (read_budget >> (7 * nth)) as u8 & 127;
        }
        let mut bytes = vec![0; read_budget];
        let is_sound = match Decoder::new().decompress(&stored, &mut bytes) {
            Ok(_) => read_budget == len,
            Err(Literal {
                len: literal,
                src_len,
                dst_len: 0,
            }) if read_budget < len => starts_block(&stored, literal, src_len as usize),
            Err(_) => false,
        };
        if is_sound {
            bytes.truncate(wanted);
            return Some(bytes);
        }
    }
    None
}

/// Whether nothing is copied from before the literal of this length, whose bytes start the `rest`.
fn starts_block(stored: &[u8], literal: u64, rest: usize) -> bool {
    let tag = match literal {
        ..=60 => 1,
        _ => 2 + (literal - 1).ilog2() as usize / 8,
    };
    let block = &stored[stored.len().saturating_sub(rest + tag)..];
    let trial = [&TRIAL_PREAMBLE, &block[..block.len().min(2 * TRIAL_BYTES)]].concat();
    let outcome = Decoder::new().decompress(&trial, &mut [0; TRIAL_BYTES]);
    matches!(outcome, Err(Literal { .. } | CopyWrite { .. }))
}
