//! Damages valid files at random, and reads them from local disk and from a store.
//!
//! Each test is seeded. `SKYLINE_TEST_ROUNDS=100` makes it try a hundred times as many cases.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::*;
use datafusion::arrow::compute::{concat, concat_batches};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::Result;
use datafusion::common::config::ParquetOptions;
use datafusion::execution::TaskContext;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::file::metadata::ParquetMetaDataReader;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};
use datafusion::physical_plan::metrics::Count;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::access::FileAccess;
use super::file::RowGroup;
use super::hybrid::{self, HybridDecoder};
use super::panics::contained;
use super::projection::FileProjector;
use super::{header, statistics};
use crate::columns::TableColumns;
use crate::files::ParquetFiles;
use crate::manifest::{Location, Manifest};
use crate::read_budget::ReadBudget;
use crate::table::Columns;

const ROWS: usize = 1100;
const PAGE_ROWS: usize = 300;

/// Returns the number of cases to try, where a quick run tries `quick`.
pub(super) fn rounds(quick: usize) -> usize {
    let factor = std::env::var("SKYLINE_TEST_ROUNDS").ok();
    quick * factor.map_or(1, |factor| factor.parse().unwrap())
}

/// Changes a few of the bytes `within`, each by a flipped bit or to an extreme or random value.
pub(super) fn mutate(rng: &mut Rng, bytes: &mut [u8], within: Range<usize>) {
    for _ in 0..*[1, 1, 1, 2, 5].choose(rng).unwrap() {
        let byte = &mut bytes[rng.random_range(within.clone())];
        let flipped = *byte ^ 1 << rng.random_range(0..8);
        *byte = *[flipped, flipped, 0, 127, 255, rng.random()]
            .choose(rng)
            .unwrap();
    }
}

/// A valid file of one column, written with random settings.
struct Sample {
    rows: RecordBatch,
    file: Vec<u8>,
    headers: Vec<Range<usize>>,
    /// The offset at which the pages end, and the page index and the footer begin.
    end: usize,
    description: String,
    /// Whether a store cannot show all damage to the counts of values. That is so for a column of
    /// lists whose pages are fetched singly, since only the sum of all their counts is known.
    needs_all_pages: bool,
}

impl Sample {
    fn new(rng: &mut Rng) -> Self {
        use Encoding::*;
        let (nulls, distinct) = (
            *[0.0, 0.2].choose(rng).unwrap(),
            *[3, 200, 1 << 40].choose(rng).unwrap(),
        );
        let mut number = || (!rng.random_bool(nulls)).then(|| rng.random_range(0..distinct));
        let numbers: Vec<Option<i64>> = (0..ROWS).map(|_| number()).collect();
        let numbers = numbers.into_iter();
        let list = |n: i64| (0..n % 5).map(move |item| Some(n + item));
        let (column, encodings): (ArrayRef, &[_]) = match rng.random_range(0..5) {
            0 => (
                Arc::new(Int64Array::from_iter(numbers)),
                &[PLAIN, DELTA_BINARY_PACKED],
            ),
            1 => (
                Arc::new(Float32Array::from_iter(numbers.map(|n| Some(n? as f32)))),
                &[PLAIN, BYTE_STREAM_SPLIT],
            ),
            2 => (
                Arc::new(StringArray::from_iter(
                    numbers.map(|n| Some(n?.to_string())),
                )),
                &[PLAIN, DELTA_BYTE_ARRAY, DELTA_LENGTH_BYTE_ARRAY],
            ),
            3 => (
                Arc::new(Decimal128Array::from_iter(
                    numbers.map(|n| n.map(i128::from)),
                )),
                &[PLAIN],
            ),
            _ => (
                Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(
                    numbers.map(|n| n.map(list)),
                )),
                &[PLAIN],
            ),
        };
        let is_optional = nulls > 0.0 || rng.random();
        let rows = RecordBatch::try_from_iter_with_nullable([("a", column, is_optional)]).unwrap();
        let version = *[WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0]
            .choose(rng)
            .unwrap();
        let codec = *[Compression::SNAPPY, Compression::UNCOMPRESSED]
            .choose(rng)
            .unwrap();
        let (encoding, has_dictionary, has_index) = (
            *encodings.choose(rng).unwrap(),
            rng.random(),
            rng.random::<bool>(),
        );
        let properties = WriterProperties::builder()
            .set_writer_version(version)
            .set_compression(codec)
            .set_encoding(encoding)
            .set_dictionary_enabled(has_dictionary)
            .set_dictionary_page_size_limit(3000)
            .set_statistics_enabled(if has_index {
                EnabledStatistics::Page
            } else {
                EnabledStatistics::Chunk
            })
            .set_offset_index_disabled(!has_index)
            .set_write_batch_size(PAGE_ROWS)
            .set_data_page_row_count_limit(PAGE_ROWS);
        let mut writer =
            ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties.build())).unwrap();
        writer.write(&rows).unwrap();
        let file = writer.into_inner().unwrap();

        let footer = ParquetMetaDataReader::new().parse_and_finish(&Bytes::from(file.clone()));
        let (start, len) = footer.unwrap().row_group(0).column(0).byte_range();
        let (mut at, end, mut headers) = (start as usize, (start + len) as usize, Vec::new());
        while at < end {
            let header = header::parse(&file[at..]).unwrap().unwrap();
            headers.push(at..at + (header.bytes - header.stored_bytes) as usize);
            at += header.bytes as usize;
        }
        let data_type = rows.column(0).data_type();
        Self {
            description: format!(
                "{data_type} {version:?} {codec} {encoding}, dictionary {has_dictionary}, index {has_index}"
            ),
            needs_all_pages: data_type.is_nested() && has_index,
            rows,
            file,
            headers,
            end,
        }
    }

    /// Reads the `runs` of a copy of the file, as a query does.
    async fn read(&self, file: &[u8], is_local: bool, runs: &[Range<usize>]) -> Result<ArrayRef> {
        let (context, on_disk) = (TaskContext::default(), tempfile::NamedTempFile::new()?);
        let (url, path) = if is_local {
            std::fs::write(&on_disk, file)?;
            (
                ObjectStoreUrl::local_filesystem(),
                Path::from_filesystem_path(&on_disk)?,
            )
        } else {
            let (url, store) = (
                ObjectStoreUrl::parse("s3://lake")?,
                Arc::new(InMemory::new()),
            );
            store.put(&"a".into(), file.to_vec().into()).await?;
            context
                .runtime_env()
                .register_object_store(url.as_ref(), store);
            (url, "a".into())
        };
        let store: Arc<dyn ObjectStore> = context.runtime_env().object_store(&url)?;
        let location = Location {
            meta: store.head(&path).await?,
            store: url.into(),
        };

        let schema = self.rows.schema();
        let manifest = Manifest::new(schema.clone(), Vec::new(), vec![None]);
        let files = ParquetFiles::new(manifest, (&ParquetOptions::default()).into());
        let access = FileAccess::new(&files, &context, Count::new());
        let file = access.open(&location).await?;
        let projector = FileProjector::new(&files, TableColumns::new(&schema).select(vec![0]));
        let projection = projector.of(&file.metadata, None)?;
        let mut batches = Vec::new();
        for group in RowGroup::all_of(file) {
            let layout = access.layout(&group, &projection).await?;
            contained("a bound", || {
                statistics::of_pages(&group, &projection, &layout)
            })?;
            let runs = runs.iter().map(|run| run.start..run.end.min(group.rows()));
            let runs: Vec<_> = runs.filter(|run| !run.is_empty()).collect();
            let budget = ReadBudget::unreserved(1 << 30);
            for batch in access
                .read(&group, &projection, &runs, Columns::Skimmed, &budget)
                .await?
            {
                batches.push(batch?);
            }
        }
        Ok(concat_batches(&schema, &batches)?.column(0).clone())
    }

    fn expected(&self, runs: &[Range<usize>]) -> ArrayRef {
        let parts = runs
            .iter()
            .map(|run| self.rows.column(0).slice(run.start, run.len()));
        let parts: Vec<_> = parts.collect();
        concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>()).unwrap()
    }
}

/// Returns all rows, which are skimmed, or a few from the ends of pages, as late columns are read.
fn random_runs(rng: &mut Rng) -> Vec<Range<usize>> {
    match rng.random_range(0..3) {
        0 => std::iter::once(0..ROWS).collect(),
        1 => vec![0..2, 2 * PAGE_ROWS..2 * PAGE_ROWS + 3],
        _ => vec![PAGE_ROWS - 2..PAGE_ROWS + 2, ROWS - 1..ROWS],
    }
}

#[tokio::test]
async fn a_flipped_bit_in_a_page_header_gives_the_right_rows_or_a_plain_error() {
    let (mut rng, mut errors, mut faults) = (Rng::seed_from_u64(1), 0, Vec::new());
    for _ in 0..rounds(80) {
        let sample = Sample::new(&mut rng);
        let (runs, is_local) = (random_runs(&mut rng), rng.random());
        let intact = sample.read(&sample.file, is_local, &runs).await;
        assert_eq!(
            &intact.unwrap(),
            &sample.expected(&runs),
            "{}",
            sample.description
        );
        for _ in 0..40 {
            let (runs, mut file) = (random_runs(&mut rng), sample.file.clone());
            let is_local = rng.random() || sample.needs_all_pages && runs.len() > 1;
            let header = sample.headers.choose(&mut rng).unwrap();
            let (byte, bit) = (rng.random_range(header.clone()), rng.random_range(0..8));
            file[byte] ^= 1 << bit;
            let fault = match sample.read(&file, is_local, &runs).await {
                Ok(found) => (*found != *sample.expected(&runs)).then(|| "wrong rows".into()),
                Err(error) => {
                    errors += 1;
                    // This is how a panic that was contained reads.
                    Some(error.to_string()).filter(|error| error.contains("a page is corrupt: "))
                }
            };
            faults.extend(fault.map(|fault: String| {
                let (case, byte) = (&sample.description, byte - header.start);
                format!(
                    "{case}, byte {byte}, bit {bit} of {:02x?}: {fault}",
                    &sample.file[header.clone()]
                )
            }));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(errors > rounds(1000), "{errors}");
}

/// Nothing protects these bytes, so the values may be wrong. The reader must end without a panic.
#[tokio::test]
async fn damaged_pages_indexes_and_footers_give_an_error_or_as_many_rows() {
    let (mut rng, mut errors) = (Rng::seed_from_u64(2), 0);
    for _ in 0..rounds(60) {
        let sample = Sample::new(&mut rng);
        for _ in 0..40 {
            let (runs, mut file) = (random_runs(&mut rng), sample.file.clone());
            let page = sample.headers.choose(&mut rng).unwrap();
            let parts = [
                page.start..page.end + 12,
                4..sample.end,
                sample.end..file.len(),
            ];
            let within = parts[rng.random_range(0..4).min(2)].clone();
            mutate(&mut rng, &mut file, within);
            match sample.read(&file, rng.random(), &runs).await {
                Ok(found) => assert_eq!(
                    found.len(),
                    sample.expected(&runs).len(),
                    "{}",
                    sample.description
                ),
                Err(_) => errors += 1,
            }
        }
    }
    assert!(errors > rounds(500), "{errors}");
}

#[test]
fn a_header_never_changes_with_more_bytes() {
    let (mut rng, mut parsed) = (Rng::seed_from_u64(3), 0);
    for _ in 0..rounds(30) {
        let sample = Sample::new(&mut rng);
        for _ in 0..500 {
            let header = sample.headers.choose(&mut rng).unwrap();
            let mut bytes = sample.file[header.start..header.end + 30].to_vec();
            mutate(&mut rng, &mut bytes, 0..header.len());
            header::bloom_filter_bytes(&bytes);
            let whole = format!("{:?}", header::parse(&bytes).ok());
            match header::parse(&bytes[..rng.random_range(0..bytes.len())]) {
                Ok(None) => {}
                part => {
                    parsed += usize::from(part.is_ok());
                    assert_eq!(format!("{:?}", part.ok()), whole);
                }
            }
        }
    }
    assert!(parsed > rounds(500), "{parsed}");
}

#[test]
fn the_numbers_that_runs_are_found_to_store_can_be_decoded() {
    let (mut rng, mut total) = (Rng::seed_from_u64(4), 0);
    for _ in 0..rounds(10_000) {
        // Each packed run of two groups is followed by five zeros.
        let width = rng.random_range(0..=32usize);
        let mut bytes = Vec::new();
        for _ in 0..3 {
            bytes.push(2 << 1 | 1);
            bytes.extend((0..2 * width).map(|_| rng.random::<u8>()));
            bytes.push(5 << 1);
            bytes.resize(bytes.len() + width.div_ceil(8), 0);
        }
        assert_eq!(hybrid::after_runs(&bytes, width, 63), (63, &[][..]));
        let len = bytes.len();
        mutate(&mut rng, &mut bytes, 0..len);
        bytes.truncate(rng.random_range(0..2 * len));
        let (found, rest) = hybrid::after_runs(&bytes, width, 63);
        assert!(bytes.ends_with(rest));
        let numbers = HybridDecoder::new(bytes.into(), width).next(found.min(63));
        // Only the decoder sees that a repeated number is too wide, which whole bytes cannot be.
        assert!(numbers.is_ok() || width % 8 != 0);
        total += numbers.map_or(0, |numbers| numbers.len());
    }
    assert!(total > rounds(100_000), "{total}");
}
