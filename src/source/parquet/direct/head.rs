//! Decompresses only the first bytes of a Snappy page.
//!
//! The `snap` crate has no call for that. So it is told that the page is shorter, and its error on
//! running out of room says how far it got.

use snap::Error::{CopyWrite, Literal};

use super::hybrid::varint;

/// Writers compress so many bytes at a time, and no literal or copy crosses into the next ones.
const BLOCK_BYTES: usize = 1 << 16;

/// The first `wanted` bytes of a page that has `len`. `None` if those are damaged.
pub(super) fn head(mut stored: Vec<u8>, len: usize, wanted: usize) -> Option<Vec<u8>> {
    let mut rest = &stored[..];
    varint(&mut rest).filter(|&declared| declared == len && wanted <= len)?;
    let preamble = stored.len() - rest.len();
    for room in [len.min(wanted.next_multiple_of(BLOCK_BYTES)), len] {
        // A varint may be longer than it has to be.
        for (nth, byte) in stored[..preamble].iter_mut().enumerate() {
            *byte = *byte & 128 | (room >> (7 * nth)) as u8 & 127;
        }
        let mut bytes = vec![0; room];
        let written = match snap::raw::Decoder::new().decompress(&stored, &mut bytes) {
            Ok(written) if room == len => written,
            Err(Literal { dst_len, .. } | CopyWrite { dst_len, .. }) if room < len => {
                room.checked_sub(dst_len as usize)?
            }
            _ => return None,
        };
        if written >= wanted {
            bytes.truncate(wanted);
            return Some(bytes);
        }
    }
    None
}
