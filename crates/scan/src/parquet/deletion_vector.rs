//! Parses deletion vectors, which are bitmaps of the deleted rows of one data file. Delta and
//! Iceberg frame them alike in a file:
//!
//! ```text
//! | length, big-endian | magic | 64-bit Roaring bitmap | CRC-32, big-endian |
//!                      |<- length and CRC cover this ->|
//! ```

use datafusion::common::{Result, exec_err};
use roaring::RoaringTreemap;

const MAGIC: [u8; 4] = [0xd1, 0xd3, 0x39, 0x64];

/// Parses a vector with its frame, and checks the length, the checksum and the magic number. `rows`
/// is the number of deleted rows that the table's log gives.
pub(super) fn parse_framed(bytes: &[u8], rows: u64) -> Result<RoaringTreemap> {
    if let Some((len, rest)) = bytes.split_first_chunk()
        && let Some((body, crc)) = rest.split_last_chunk()
        && u32::from_be_bytes(*len) as usize == body.len()
        && u32::from_be_bytes(*crc) == crc32fast::hash(body)
        && let Some(bitmap) = body.strip_prefix(&MAGIC)
    {
        return parse_bare(bitmap, rows);
    }
    exec_err!("a deletion vector is damaged")
}

/// Parses a bitmap without a frame, and checks that it has `rows` rows, as the table's log says.
pub(super) fn parse_bare(bitmap: &[u8], rows: u64) -> Result<RoaringTreemap> {
    match RoaringTreemap::deserialize_from(bitmap) {
        Ok(deleted) if deleted.len() == rows => Ok(deleted),
        Ok(deleted) => {
            let found = deleted.len();
            exec_err!("a deletion vector has {found} rows, where the table's log says {rows}")
        }
        Err(error) => exec_err!("a deletion vector is damaged: {error}"),
    }
}

/// A bitmap in a table's log has no checksum, so any damage reaches the parser.
#[test]
fn a_damaged_bitmap_is_refused_or_has_as_many_rows_as_it_should() {
    use rand::{RngExt, SeedableRng};

    // These rows make a container of each kind: an array, a bitmap and runs.
    let rows = [3, 9, 1 << 40]
        .into_iter()
        .chain((70_000..80_000).step_by(2));
    let mut deleted: RoaringTreemap = rows.chain(200_000..200_100).collect();
    deleted.optimize();
    let (mut sound, count) = (Vec::new(), deleted.len());
    deleted.serialize_into(&mut sound).unwrap();
    assert_eq!(parse_bare(&sound, count).unwrap(), deleted);

    let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
    for _ in 0..2000 {
        // The headers are at the two ends.
        let (mut bytes, near) = (sound.clone(), rng.random_range(0..48));
        bytes[if rng.random() {
            near
        } else {
            sound.len() - 1 - near
        }] = rng.random();
        if let Ok(parsed) = parse_bare(&bytes, count) {
            assert_eq!(parsed.iter().count() as u64, count);
            assert!(parsed.iter().is_sorted());
        }
        assert!(parse_bare(&sound[..rng.random_range(0..sound.len())], count).is_err());
    }
}
