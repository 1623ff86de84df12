//! Decompresses the Snappy pages on which our decoder is faster than the `parquet` crate's.
//!
//! The crate is told that such a chunk is not compressed. It then still reads each page and
//! verifies its checksum, and [`page`] does the rest.

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::basic::Compression;
use datafusion::parquet::column::page::Page;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;

use super::hybrid::varint;
use skyline_core::snappy;

/// The greatest mean size of a chunk's values. Longer ones give long literals and copies.
const MOST_VALUE_BYTES: i64 = 32;
/// No stream grows by more than this factor, since three bytes give at most 64.
pub(super) const MOST_GROWTH: usize = 22;

/// Returns `chunk` marked as not compressed, if its pages are to go through [`page`].
pub(super) fn as_stored(chunk: &ColumnChunkMetaData) -> Result<Option<ColumnChunkMetaData>> {
    // A chunk that has shrunk to under two fifths is mostly long copies.
    let has_short_elements = chunk.uncompressed_size() / 5 <= chunk.compressed_size() / 2
        && chunk.uncompressed_size() / MOST_VALUE_BYTES <= chunk.num_values();
    if chunk.compression() != Compression::SNAPPY || !has_short_elements {
        return Ok(None);
    }
    let stored = chunk.clone().into_builder();
    Ok(Some(
        stored.set_compression(Compression::UNCOMPRESSED).build()?,
    ))
}

/// Decompresses a page that the `parquet` crate has returned as it is stored.
pub(super) fn page(mut page: Page) -> Result<Page> {
    let (body, level_bytes) = match &mut page {
        Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. } => (buf, 0),
        Page::DataPageV2 {
            is_compressed: false,
            ..
        } => return Ok(page),
        Page::DataPageV2 {
            buf,
            rep_levels_byte_len,
            def_levels_byte_len,
            ..
        } => (
            buf,
            *rep_levels_byte_len as usize + *def_levels_byte_len as usize,
        ),
    };
    match unpacked(body, level_bytes) {
        Some(bytes) => *body = bytes,
        None => return exec_err!("a page cannot be decompressed"),
    }
    Ok(page)
}

/// Decompresses all of `body` but its first `level_bytes`. Returns `None` if it is damaged.
fn unpacked(body: &Bytes, level_bytes: usize) -> Option<Bytes> {
    let (levels, mut elements) = body.split_at_checked(level_bytes)?;
    // A page without values may lack even their length.
    if elements.is_empty() {
        return Some(body.clone());
    }
    let len = varint(&mut elements)?;
    if len / MOST_GROWTH > elements.len() || len > i32::MAX as usize {
        return None;
    }
    // Plain values reach to the end of the page. They are aligned if that end is, and can then be
    // used where they lie.
    let end = (level_bytes + len).next_multiple_of(size_of::<u64>());
    let (mut bytes, padding) = (Vec::with_capacity(end), end - level_bytes - len);
    bytes.resize(padding, 0);
    bytes.extend_from_slice(levels);
    let (_, obstacle) = snappy::decode(elements, &mut bytes, end - len..end);
    (obstacle.is_none() && bytes.len() == end).then(|| Bytes::from(bytes).slice(padding..))
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus as Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::parquet::fuzz::{mutate, rounds};

    /// Returns a valid stream of elements of every kind, most of which are at most `longest` bytes.
    fn random_stream(rng: &mut Rng, longest: usize) -> Vec<u8> {
        let (mut elements, mut written) = (Vec::new(), 0usize);
        for _ in 0..rng.random_range(0..3000) {
            let most = if rng.random_bool(0.02) { 64 } else { longest };
            let mut len: usize = rng.random_range(1..=most);
            let reach = [3, 20, 2047, 65_535][rng.random_range(0..4)];
            let offset: usize = rng.random_range(1..=written.clamp(1, reach));
            let (tag, number, extra): (usize, usize, usize) = match rng.random_range(0..20) {
                kind if written == 0 || kind < 9 => match len <= 60 && rng.random_bool(0.98) {
                    true => ((len - 1) << 2, 0, 0),
                    false => {
                        let extra = rng.random_range(1..=4);
                        ((59 + extra) << 2, len - 1, extra)
                    }
                },
                9..14 if offset < 2048 => {
                    len = len.clamp(4, 11);
                    (offset >> 8 << 5 | (len - 4) << 2 | 1, offset, 1)
                }
                ..19 => ((len - 1) << 2 | 2, offset, 2),
                _ => ((len - 1) << 2 | 3, offset, 4),
            };
            elements.push(tag as u8);
            elements.extend(&number.to_le_bytes()[..extra]);
            if tag & 3 == 0 {
                elements.extend((0..len).map(|_| rng.random::<u8>()));
            }
            written += len;
        }
        let len = [written | 128, written >> 7 | 128, written >> 14].map(|byte| byte as u8);
        [&len[..], &elements].concat()
    }

    #[test]
    fn any_stream_gives_what_snap_gives_damaged_or_not() {
        let (mut rng, mut refused) = (Rng::seed_from_u64(1), 0);
        for case in 0..rounds(600) {
            let mut stream = random_stream(&mut rng, [3, 8, 18, 64][case % 4]);
            let (len, is_damaged) = (stream.len(), case % 3 > 0 && stream.len() > 4);
            match case % 3 {
                1 if is_damaged => mutate(&mut rng, &mut stream, 3..len),
                2 if is_damaged => stream.truncate(rng.random_range(3..len)),
                _ => {}
            }
            let expected = snap::raw::Decoder::new().decompress_vec(&stream).ok();
            assert!(is_damaged || expected.is_some());
            refused += usize::from(expected.is_none());

            let levels = &[7; 5][..case % 5];
            let found = unpacked(&[levels, &stream].concat().into(), levels.len());
            let expected = expected.map(|values| Bytes::from([levels, &values].concat()));
            assert!(found == expected, "case {case}");
        }
        assert!(refused > rounds(200), "{refused}");
    }
}
