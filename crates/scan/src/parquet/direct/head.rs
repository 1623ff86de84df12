//! Decompresses only the first bytes of a Snappy page, its *head*, and more of them when asked.
//!
//! Snappy's own check for damage is that a page comes to its declared length, which a head cannot
//! show. But writers compress each block of 64 KiB by itself. So a head ends with a block, and two
//! checks take the place of Snappy's: an element must end exactly there, and the elements after it
//! must decode as a stream of their own. For 70,000 wanted bytes:
//!
//! ```text
//! stored    | 300,000 | block 0      | block 1      | trial | not read ...
//! head                | 65,536 bytes | 65,536 bytes |
//! ```
//!
//! The format does not demand blocks. If either check fails, the whole page is decompressed, so
//! another kind of writer only costs time.
//!
//! The two checks are a little weaker than Snappy's own, so they may pass a damaged head of a page
//! that would be refused as a whole. `tests.rs` holds that to 1 in 100 such pages of its test data.
//! Damage that keeps all lengths is missed by Snappy too. A page with a checksum never comes here.

use std::ops::Range;

use bytes::Bytes;

use crate::parquet::hybrid::varint;
use skyline_core::snappy::{self, Obstacle};

/// The size of the blocks that Snappy writers compress one by one.
pub(in crate::parquet) const BLOCK_BYTES: usize = 1 << 16;
/// How many bytes of the block after the head are decompressed as a trial.
const TRIAL_BYTES: usize = 2048;

/// The first bytes of a decompressed page. The default is empty.
#[derive(Clone, Default)]
pub(in crate::parquet) struct Head {
    pub bytes: Bytes,
    /// How many bytes of the stored page have given these.
    pub stored: usize,
}

impl Head {
    /// Returns a head of at least `wanted` bytes, and goes on from this one to get it. The page has
    /// `stored` bytes, of which `read` gives any range, and `len` when it is decompressed.
    ///
    /// Returns `None` if the page is found to be damaged, or if `wanted` exceeds `len`.
    pub fn extended(
        &self,
        wanted: usize,
        (stored, len): (usize, usize),
        read: impl Fn(Range<usize>) -> Option<Bytes>,
    ) -> Option<Self> {
        if wanted <= self.bytes.len() || wanted > len {
            return (wanted <= len).then(|| self.clone());
        }
        let (done, left) = (self.bytes.len(), stored.checked_sub(self.stored)?);
        // The first attempt stops after the blocks that are wanted. The second takes the whole page.
        for limit in [len.min(wanted.next_multiple_of(BLOCK_BYTES)), len] {
            // The blocks are taken to be of much the same size. The first is often a little larger.
            let share = (limit - done + BLOCK_BYTES / 2) as f64 / (len - done) as f64;
            let end = self.stored + left.min((left as f64 * share * 1.05) as usize + TRIAL_BYTES);
            let mut elements = read(self.stored..end)?;
            let end = self.stored + elements.len();
            if self.stored == 0 {
                varint(&mut elements).filter(|&declared| declared == len)?;
            }
            let mut bytes = Vec::with_capacity(limit);
            bytes.extend_from_slice(&self.bytes);
            let (read, _) = snappy::decode(&elements, &mut bytes, 0..limit);
            let rest = &elements[read..];
            let ends_well = match limit == len {
                true => rest.is_empty(),
                false => starts_block(rest),
            };
            if bytes.len() == limit && ends_well {
                return Some(Self {
                    bytes: bytes.into(),
                    stored: end - rest.len(),
                });
            }
        }
        None
    }
}

/// Returns whether `elements` seem to start a block. A true block runs until the trial's output is
/// full. After damage, they most likely start in the middle of a block, so that a copy soon reaches
/// back before them.
fn starts_block(elements: &[u8]) -> bool {
    snappy::decode(elements, &mut Vec::new(), 0..TRIAL_BYTES).1 == Some(Obstacle::FullOutput)
}
