//! Compares skimming with the `parquet` crate's Arrow reader, on pages that the crate's writer
//! makes.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{
    Decimal128Array, Float64Array, Int64Array, RecordBatch, StringArray,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::{
    WriterProperties, WriterPropertiesBuilder, WriterVersion,
};
use datafusion::parquet::file::serialized_reader::SerializedPageReader;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::columns::SkimForm;
use crate::parquet::byte_source::{ByteSource, FetchedRanges};
use crate::parquet::fuzz::{mutate, rounds};
use crate::parquet::hybrid;
use skyline_core::dominance::restored;

const ROWS: usize = 3000;

/// Returns `ROWS` values, with a random number of distinct values, share of NULLs and run length.
fn random_column(rng: &mut Rng, data_type: &DataType) -> ArrayRef {
    let distinct = [1, 2, 50, 1 << 30][rng.random_range(0..4)];
    let (nulls, run) = (
        [0.0, 0.1, 1.0, 0.0][rng.random_range(0..4)],
        rng.random_range(1..20),
    );
    let mut numbers = Vec::new();
    while numbers.len() < ROWS {
        let number =
            (!rng.random_bool(nulls)).then(|| rng.random_range(0..distinct) - distinct / 2);
        numbers.resize(ROWS.min(numbers.len() + rng.random_range(1..=run)), number);
    }
    let numbers = numbers.into_iter();
    let array: ArrayRef = match *data_type {
        DataType::Decimal128(digits, _) => {
            let most = 10i128.pow(digits.into()) - 1;
            let wide = |number: i64| i128::from(number).saturating_mul(most >> 28 | 1);
            let wide = numbers.map(|number| Some(wide(number?).clamp(-most, most)));
            Arc::new(Decimal128Array::from_iter(wide).with_data_type(data_type.clone()))
        }
        DataType::Float32 | DataType::Float64 => {
            let odd = [f64::NAN, -0.0, f64::INFINITY];
            let float = |number: i64| *odd.get(number as usize).unwrap_or(&(number as f64 / 3.0));
            Arc::new(Float64Array::from_iter(numbers.map(|n| n.map(float))))
        }
        DataType::Utf8 | DataType::Utf8View | DataType::Binary => {
            let text = |number: i64| format!("{number}é").repeat(number.rem_euclid(6) as usize);
            Arc::new(StringArray::from_iter(numbers.map(|n| n.map(text))))
        }
        DataType::Date32 => cast(&Int64Array::from_iter(numbers), &DataType::Int32).unwrap(),
        _ => Arc::new(Int64Array::from_iter(numbers)),
    };
    cast(&array, data_type).unwrap()
}

/// Writes `column` as a Parquet file of small pages, with random writer settings.
fn write(rng: &mut Rng, column: ArrayRef) -> Bytes {
    let is_optional = column.null_count() > 0 || rng.random();
    let batch = RecordBatch::try_from_iter_with_nullable([("a", column, is_optional)]).unwrap();
    let version = [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0][rng.random_range(0..2)];
    let properties = WriterProperties::builder()
        .set_writer_version(version)
        .set_encoding(Encoding::PLAIN)
        .set_compression([Compression::SNAPPY, Compression::UNCOMPRESSED][rng.random_range(0..2)])
        .set_dictionary_enabled(rng.random())
        .set_dictionary_page_size_limit(2000)
        .set_write_batch_size(rng.random_range(50..700))
        .set_data_page_row_count_limit(300);
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap().into()
}

/// Opens the only column of `file`. The footer comes from `file` and the pages from `pages`, which
/// may be a damaged copy of the file.
fn open(file: &Bytes, pages: Bytes, form: SkimForm, with_index: bool) -> DirectColumn {
    open_until(usize::MAX, file, pages, form, with_index)
}

/// Opens a column as `open` does, and announces that no row from `end` on will be read.
fn open_until(
    end: usize,
    file: &Bytes,
    pages: Bytes,
    form: SkimForm,
    with_index: bool,
) -> DirectColumn {
    use datafusion::parquet::file::metadata::{PageIndexPolicy, ParquetMetaDataReader};
    let reader = ParquetRecordBatchReaderBuilder::try_new(file.clone()).unwrap();
    let footer = ParquetMetaDataReader::new().with_page_index_policy(PageIndexPolicy::Required);
    let footer = footer.parse_and_finish(file).unwrap();
    let chunk = footer.row_group(0).column(0);
    let locations = with_index.then(|| footer.offset_index().unwrap()[0][0].page_locations.clone());
    let rows = chunk.num_values() as usize;
    assert!(can_read(chunk, locations.as_deref(), rows));
    let data = Arc::new(ByteSource::Fetched(
        FetchedRanges::default().with([(0, pages.clone())]),
    ));
    let snappy = (locations.as_ref())
        .and_then(|pages| SnappyChunk::of(&data, chunk, pages, end, Default::default()));
    let pages = SerializedPageReader::new(Arc::new(pages), chunk, rows, locations).unwrap();
    let format = ColumnFormat::of(
        chunk.column_descr(),
        reader.schema().field(0).data_type(),
        form,
    );
    DirectColumn::new(Box::new(pages), snappy, format.unwrap())
}

fn types() -> Vec<DataType> {
    use DataType::*;
    let decimals = [4, 9, 15, 18, 19, 30, 38].map(|digits| Decimal128(digits, 2));
    let time = Timestamp(TimeUnit::Microsecond, Some("+01:00".into()));
    let others = [Int32, UInt32, Int64, UInt64, Float32, Float64, Date32, time];
    let small = [Int8, UInt8, Int16, UInt16];
    [&others[..], &small, &decimals, &[Utf8, Utf8View, Binary]].concat()
}

#[test]
fn any_run_of_any_page_equals_the_crates_reading() {
    let mut rng = Rng::seed_from_u64(1);
    for (case, data_type) in types().iter().cycle().take(440).enumerate() {
        let column = random_column(&mut rng, data_type);
        let file = write(&mut rng, column);
        let reader = ParquetRecordBatchReaderBuilder::try_new(file.clone()).unwrap();
        let mut batches = reader.with_batch_size(ROWS).build().unwrap();
        let expected = batches.next().unwrap().unwrap().column(0).clone();

        let forms = if data_type.is_primitive() { 3 } else { 2 };
        let form = [SkimForm::Light, SkimForm::Coded, SkimForm::Exact][rng.random_range(0..forms)];
        let (mut column, mut row) = (open(&file, file.clone(), form, rng.random()), 0);
        while row < ROWS {
            let len = column.seek(row).unwrap().min(rng.random_range(1..400));
            let found = column.read(row..row + len).unwrap();
            assert!(form != SkimForm::Exact || found.data_type() == data_type);
            let found = restored(&found, data_type).unwrap();
            assert_eq!(&found, &expected.slice(row, len), "case {case}, row {row}");
            row += len + [0, 0, 7, 900][rng.random_range(0..4)];
        }
    }
}

#[test]
fn a_damaged_page_gives_an_error_or_as_many_rows() {
    let (mut rng, mut errors) = (Rng::seed_from_u64(2), 0);
    for data_type in types().iter().cycle().take(rounds(500)) {
        let column = random_column(&mut rng, data_type);
        let file = write(&mut rng, column);
        let mut damaged = file.to_vec();
        for _ in 0..5 {
            damaged[rng.random_range(4..file.len() / 2)] = rng.random();
        }
        let (mut column, mut row) = (open(&file, damaged.into(), SkimForm::Light, true), 0);
        while row < ROWS {
            let len = column.seek(row);
            let Ok((len, found)) = len.and_then(|len| Ok((len, column.read(row..row + len)?)))
            else {
                errors += 1;
                break;
            };
            assert_eq!(found.len(), len);
            row += len;
        }
    }
    assert!(errors > 100, "{errors}");
}

/// Returns a column of random integers, and a file that stores them first in a dictionary and then
/// in plain pages. The dictionary and the plain pages are each longer than one Snappy literal.
fn incompressible(rng: &mut Rng, distinct: usize, nulls: f64) -> (ArrayRef, Bytes) {
    let values: Vec<i64> = (0..distinct).map(|_| rng.random()).collect();
    let value = |row: usize| (!rng.random_bool(nulls)).then(|| values[row % distinct]);
    let column: ArrayRef = Arc::new((0..60_000).map(value).collect::<Int64Array>());
    (column.clone(), with_snappy(column, 200_000))
}

fn with_snappy(column: ArrayRef, dictionary_bytes: usize) -> Bytes {
    let is_optional = column.null_count() > 0;
    let properties = WriterProperties::builder().set_dictionary_page_size_limit(dictionary_bytes);
    with_snappy_as(column, is_optional, properties)
}

fn with_snappy_as(
    column: ArrayRef,
    is_optional: bool,
    properties: WriterPropertiesBuilder,
) -> Bytes {
    let batch = RecordBatch::try_from_iter_with_nullable([("a", column, is_optional)]).unwrap();
    let properties = properties.set_compression(Compression::SNAPPY);
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap().into()
}

#[test]
fn pages_that_snappy_only_wraps_are_read_in_parts() {
    let (mut rng, mut in_file, mut verbatim) = (Rng::seed_from_u64(4), 0, 0);
    for case in 0..12 {
        let (distinct, nulls) = ([60_000, 9000][case % 2], [0.0, 0.0, 0.1][case % 3]);
        let (expected, file) = incompressible(&mut rng, distinct, nulls);
        let (mut column, mut row) = (open(&file, file.clone(), SkimForm::Light, true), 0);
        while row < expected.len() {
            let len = column.seek(row).unwrap().min(rng.random_range(1..9000));
            let found = column.read(row..row + len).unwrap();
            let found = restored(&found, &DataType::Int64).unwrap();
            assert_eq!(&found, &expected.slice(row, len), "case {case}, row {row}");
            in_file += usize::from(matches!(
                column.dictionary,
                Some(LazyDictionary::OfLiterals { .. })
            ));
            let page = (column.snappy.as_ref()).and_then(|v| v.page(column.rows.start));
            verbatim += usize::from(page.is_some());
            row += len + [0, 0, 7, 5000][rng.random_range(0..4)];
        }
    }
    assert!(in_file > 30 && verbatim > 30, "{in_file}, {verbatim}");
}

#[test]
fn a_part_of_a_wrapped_page_equals_those_rows_of_the_whole() {
    let (mut rng, mut parts) = (Rng::seed_from_u64(11), [0; 3]);
    for case in 0..18 {
        let (expected, _) = incompressible(&mut rng, 60_000, [0.0, 0.0, 0.0001][case % 3]);
        // The layouts are version 1, version 2 left uncompressed, and version 2 in literals.
        let layout = case / 6;
        let version = [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0][layout.min(1)];
        let properties = WriterProperties::builder()
            .set_writer_version(version)
            .set_encoding(Encoding::PLAIN)
            .set_data_page_v2_compression_ratio_threshold([1.0, 1.0, 2.0][layout])
            .set_dictionary_page_size_limit([200_000, 1000][case % 2]);
        let file = with_snappy_as(expected.clone(), case % 3 > 0, properties);
        for _ in 0..30 {
            let mut row = rng.random_range(0..expected.len());
            let end = expected.len().min(row + rng.random_range(1..12_000));
            let mut column = open_until(end, &file, file.clone(), SkimForm::Light, true);
            while row < end {
                let len = column.seek(row).unwrap().min(end - row).min(3000);
                let found = column.read(row..row + len).unwrap();
                let found = restored(&found, &DataType::Int64).unwrap();
                assert_eq!(&found, &expected.slice(row, len), "case {case}, row {row}");
                let snappy = column.snappy.as_ref().unwrap();
                parts[layout] +=
                    usize::from(snappy.part(&column.rows, row, &column.format).is_some());
                row += len + [0, 700][rng.random_range(0..2)];
            }
        }
    }
    assert!(parts.iter().all(|&count| count > 100), "{parts:?}");
}

/// The test also reads rows past the announced end. Their codes point beyond the expected entries,
/// as the codes of a writer that sorts its dictionary would.
#[test]
fn a_compressed_dictionary_is_read_as_far_as_its_codes_go() {
    let (mut rng, mut heads, mut wholes) = (Rng::seed_from_u64(5), 0, 0);
    for (case, digits) in [9, 15, 30].into_iter().cycle().take(12).enumerate() {
        let data_type = DataType::Decimal128(digits, 2);
        let nulls = [0.0, 0.1][case % 2];
        let value = |_| (!rng.random_bool(nulls)).then(|| rng.random_range(0..300_000) << 8);
        let column = (0..60_000).map(value).collect::<Decimal128Array>();
        let expected: ArrayRef = Arc::new(column.with_data_type(data_type.clone()));
        let file = with_snappy(expected.clone(), 1 << 20);
        let end = rng.random_range(1..45_000);
        let (mut column, mut row) = (
            open_until(end, &file, file.clone(), SkimForm::Light, true),
            0,
        );
        while row < expected.len() {
            let len = column.seek(row).unwrap().min(rng.random_range(1..9000));
            let found = restored(&column.read(row..row + len).unwrap(), &data_type).unwrap();
            assert_eq!(&found, &expected.slice(row, len), "case {case}, row {row}");
            if let Some(LazyDictionary::Compressed {
                entries: Some(head),
                page,
                ..
            }) = &column.dictionary
            {
                assert!(row + len > end || head.len() <= end + 65_536 / page.width);
                *(if head.len() < page.entries {
                    &mut heads
                } else {
                    &mut wholes
                }) += 1;
            }
            row += len + [0, 0, 7, 5000][rng.random_range(0..4)];
        }
    }
    assert!(heads > 10 && wholes > 3, "{heads}, {wholes}");
}

/// Returns the first `wanted` bytes of the Snappy page `stored`, which decompresses to `len` bytes.
fn head_of(stored: Vec<u8>, len: usize, wanted: usize) -> Option<Vec<u8>> {
    let stored = Bytes::from(stored);
    let read = |range| Some(stored.slice(range));
    let head = head::Head::default().extended(wanted, (stored.len(), len), read)?;
    Some(head.bytes[..wanted].to_vec())
}

/// Returns `len` bytes that compress to a mix of literals and copies, and those elements.
fn mixed_elements(len: usize) -> (Vec<u8>, Vec<u8>) {
    let mut rng = Rng::seed_from_u64(12);
    let page: Vec<u8> = (0..len).map(|_| rng.random_range(1..9)).collect();
    let mut elements = &snap::raw::Encoder::new().compress_vec(&page).unwrap()[..];
    hybrid::varint(&mut elements).unwrap();
    (page.clone(), elements.to_vec())
}

/// Returns a Snappy stream of `elements` that declares the length `len`.
fn stream(len: usize, elements: &[&[u8]]) -> Vec<u8> {
    let len = [len | 128, len >> 7 | 128, len >> 14 | 128, len >> 21].map(|byte| byte as u8);
    [&len[..], &elements.concat()].concat()
}

/// Returns a literal of `len` bytes, whose length takes `extra` bytes after its tag.
fn literal(len: usize, extra: usize) -> Vec<u8> {
    let code = if extra == 0 { len - 1 } else { 59 + extra };
    [
        &[(code as u8) << 2],
        &(len - 1).to_le_bytes()[..extra],
        &vec![7; len],
    ]
    .concat()
}

/// The page lacks its end, so decompressing all of it would fail.
#[test]
fn a_head_is_read_alone_whatever_literal_starts_the_next_block() {
    let ((first, elements), len) = (mixed_elements(BLOCK_BYTES), 4 * BLOCK_BYTES);
    for (next, extra) in [(1, 0), (60, 0), (61, 1), (256, 1), (257, 2), (65_536, 2)] {
        let (_, rest) = mixed_elements(2 * BLOCK_BYTES);
        let stored = stream(len, &[&elements, &literal(next, extra), &rest]);
        assert!(
            head_of(stored, len, 1000).unwrap() == first[..1000],
            "{next}"
        );
    }
}

/// Just after its first block, each of these valid pages has what `snap` would not write.
#[test]
fn a_head_is_right_for_a_writer_without_blocks() {
    let ((first, elements), (_, rest)) = (mixed_elements(BLOCK_BYTES), mixed_elements(5000));
    let copy = vec![7 << 2 | 2, 100, 0];
    let after_literal = [literal(3, 0), copy.clone()].concat();
    for (seam, seam_len) in [
        (copy, 8),
        (after_literal, 11),
        (literal(3, 4), 3),
        (literal(100, 3), 100),
    ] {
        let len = BLOCK_BYTES + seam_len + 5000;
        let stored = stream(len, &[&elements, &seam, &rest]);
        assert!(
            head_of(stored, len, BLOCK_BYTES).unwrap() == first,
            "{seam_len}"
        );
    }
}

#[test]
fn a_head_grows_by_reading_little_twice() {
    let mut rng = Rng::seed_from_u64(9);
    let value = |_| rng.random_range(0..10_000_000u64).to_le_bytes();
    let page: Vec<u8> = (0..100_000).flat_map(value).collect();
    let stored = Bytes::from(snap::raw::Encoder::new().compress_vec(&page).unwrap());
    let (mut head, bytes_read) = (head::Head::default(), std::cell::Cell::new(0));
    let read = |range: Range<usize>| {
        bytes_read.set(bytes_read.get() + range.len());
        Some(stored.slice(range))
    };
    for wanted in [9, 300_000, 200_000, page.len()] {
        let longer = head.extended(wanted, (stored.len(), page.len()), read);
        head = longer.unwrap();
        assert!(head.bytes.len() >= wanted && page.starts_with(&head.bytes));
        assert!(bytes_read.get() < head.stored + stored.len() / 6);
    }
}

#[test]
fn levels_become_the_bitmap_of_their_ones() {
    let mut rng = Rng::seed_from_u64(10);
    for _ in 0..rounds(300) {
        let mut bytes = Vec::new();
        for _ in 0..rng.random_range(1..20) {
            let len = rng.random_range(0..64u8);
            match rng.random() {
                true => bytes.extend([2 * len, rng.random_range(0..2)]),
                false => {
                    bytes.push(2 * len + 1);
                    bytes.extend((0..len).map(|_| rng.random::<u8>()));
                }
            }
        }
        let (len, count) = (bytes.len(), rng.random_range(0..2000));
        if rng.random_bool(0.3) {
            mutate(&mut rng, &mut bytes, 0..len);
        }
        let levels = |bits: Vec<u8>| {
            Vec::from_iter((0..count).map(|nth| u32::from(bits[nth / 8] >> (nth % 8) & 1)))
        };
        let found = hybrid::bitmap(&bytes, count).map(levels);
        assert_eq!(
            found,
            hybrid::HybridDecoder::new(bytes.into(), 1).next(count).ok()
        );
    }
}

#[test]
fn the_head_of_a_page_equals_that_of_the_whole() {
    let mut rng = Rng::seed_from_u64(6);
    for case in 0..40 {
        let (len, values) = (rng.random_range(1..300_000), [1, 3, 40, 256][case % 4]);
        let page: Vec<u8> = (0..len)
            .map(|_| rng.random_range(0..values) as u8)
            .collect();
        let stored = snap::raw::Encoder::new().compress_vec(&page).unwrap();
        for wanted in [0, 1, 65_536, 65_537, rng.random_range(0..len), len].map(|n| n.min(len)) {
            let found = head_of(stored.clone(), len, wanted);
            assert!(found.unwrap() == page[..wanted], "case {case}, {wanted}");
        }
        assert!(head_of(stored.clone(), len + 1, 1).is_none());
        assert!(head_of(stored[..stored.len() - 1].to_vec(), len, len).is_none());
        assert!(head_of(stored[..stored.len() / 4].to_vec(), len, len / 4 * 3 + 1).is_none());
    }
    // This page is one literal of 70,000 bytes, which crosses the end of a block.
    let stored = [
        &[0xf0, 0xa2, 0x04, 62 << 2, 0x6f, 0x11, 0x01][..],
        &[7; 70_000],
    ]
    .concat();
    assert_eq!(head_of(stored, 70_000, 3).unwrap(), [7; 3]);
}

#[test]
fn damage_in_a_head_is_found_about_as_often_as_in_the_whole() {
    let mut rng = Rng::seed_from_u64(7);
    let value = |_| rng.random_range(0..10_000_000u64).to_le_bytes();
    let page: Vec<u8> = (0..20_000).flat_map(value).collect();
    let stored = snap::raw::Encoder::new().compress_vec(&page).unwrap();
    // The page is spoilt after its first block, so success shows that the rest is not decompressed.
    let mut cut = stored.clone();
    cut[stored.len() / 4 * 3..].fill(255);
    assert!(head_of(cut, page.len(), 9).unwrap() == page[..9]);

    let (mut refused, mut missed) = (0, 0);
    for case in 0..600 {
        let (mut damaged, start) = (stored.clone(), rng.random_range(3..20_000));
        damaged[start..][..[1, 8, 200][case % 3]].fill_with(|| rng.random());
        if snap::raw::Decoder::new().decompress_vec(&damaged).is_err() {
            refused += 1;
            missed += usize::from(head_of(damaged, page.len(), 65_536).is_some());
        }
    }
    assert!(
        refused > 400 && missed <= refused / 100,
        "{missed} of {refused}"
    );
}

#[test]
fn only_a_page_of_whole_literals_gets_a_literal_map() {
    let find = |stored: &[u8]| {
        let stored = Bytes::copy_from_slice(stored);
        literals::LiteralMap::find(0, stored.len(), |range| Some(stored.slice(range)))
    };
    // The page has 8,200 bytes, as literals of 8,197 and 3.
    let long = [&[0x88, 0x40, 61 << 2, 0x04, 0x20][..], &[7; 8197]].concat();
    let stored = [&long[..], &[2 << 2, 1, 2, 3]].concat();
    let literals = find(&stored).unwrap();
    let span = literals.span(&(8196..8199));
    let found = literals.unpack(8196..8199, stored[span.clone()].to_vec(), span.start);
    assert_eq!(found[..], [7, 1, 2]);

    let (copy, too_long) = ([2 << 2 | 2, 1, 0], [3 << 2, 1, 2, 3, 4]);
    for end in [
        &[][..],
        &[2 << 2, 1, 2],
        &copy,
        &too_long,
        &[63 << 2, 255, 255, 255, 255],
    ] {
        assert!(find(&[&long[..], end].concat()).is_none(), "{end:?}");
    }
    assert!(find(&[]).is_none() && find(&[0]).is_none());
}

#[test]
fn packed_numbers_of_every_width_decode() {
    let mut rng = Rng::seed_from_u64(3);
    for width in 0..=32 {
        let number = |_| (rng.random::<u64>() & ((1 << width) - 1)) as u32;
        let numbers: Vec<u32> = (0..163).map(number).collect();
        // The numbers fill 21 groups, of which the last lacks its padding.
        let mut bytes = vec![0; 1 + (numbers.len() * width).div_ceil(8)];
        bytes[0] = 21 << 1 | 1;
        for bit in 0..numbers.len() * width {
            bytes[1 + bit / 8] |= ((numbers[bit / width] >> (bit % width) & 1) as u8) << (bit % 8);
        }
        let mut decoder = hybrid::HybridDecoder::new(bytes.into(), width);
        let found = [3, 0, 2, 83, 73, 2].map(|count| decoder.next(count).unwrap());
        assert_eq!(found.concat(), numbers);
        assert!(decoder.next(6).is_err());
    }
}

/// Where `snap` accepts the damaged page as a whole, each shortcut that accepts it must agree.
#[test]
fn the_shortcuts_agree_with_snappy_on_damaged_pages() {
    let (mut rng, mut agreed) = (Rng::seed_from_u64(8), [0, 0]);
    for case in 0..rounds(4) {
        let (len, values) = (rng.random_range(66_000..140_000), [256, 3][case % 2]);
        let page: Vec<u8> = (0..len)
            .map(|_| rng.random_range(0..values) as u8)
            .collect();
        let stored = snap::raw::Encoder::new().compress_vec(&page).unwrap();
        for _ in 0..100 {
            // A page of only literals has its tags at its start, and after each block.
            let (mut damaged, block) = (stored.clone(), 65_530.min(stored.len() - 20));
            let parts = [0..8, block..block + 20, 0..stored.len()];
            let within = parts[rng.random_range(0..3)].clone();
            mutate(&mut rng, &mut damaged, within);
            let mut whole = vec![0; len];
            let is_whole = snap::raw::Decoder::new().decompress(&damaged, &mut whole) == Ok(len);

            let wanted = rng.random_range(0..len - 1)..len - rng.random_range(0..2);
            if let Some(head) = head_of(damaged.clone(), len, wanted.start) {
                assert!(head.len() == wanted.start && (!is_whole || whole.starts_with(&head)));
                agreed[0] += usize::from(is_whole);
            }
            let bytes = Bytes::from(damaged);
            let literals =
                literals::LiteralMap::find(0, bytes.len(), |range| Some(bytes.slice(range)));
            if let Some(literals) = literals.filter(|literals| literals.len == len) {
                let span = literals.span(&wanted);
                let found =
                    literals.unpack(wanted.clone(), bytes[span.clone()].to_vec(), span.start);
                assert!(is_whole && found == whole[wanted]);
                agreed[1] += 1;
            }
        }
    }
    assert!(agreed.iter().all(|&count| count > rounds(40)), "{agreed:?}");
}
