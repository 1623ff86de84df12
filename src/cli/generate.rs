//! `skyline generate`: writes the synthetic tables of Xiao and Li's experiments as Parquet files.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, FixedSizeBinaryArray, Float64Array, Int64Array, RecordBatch,
};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, exec_err};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use futures::{StreamExt, TryStreamExt};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::units::parse_quantity;
use skyline_scan::await_task;

/// The size to which the column `padding` fills each row.
const ROW_BYTES: usize = 128;
const BATCH_ROWS: usize = 8192;

#[derive(clap::Args, Clone)]
pub(super) struct GenerateOptions {
    /// A new or empty folder for the files
    #[arg(value_name = "FOLDER")]
    output: PathBuf,

    /// Such as 50000, 100k, 10m or 1b
    #[arg(long, default_value = "1m", value_parser = parse_rows)]
    rows: u64,

    /// How a2 depends on a1. All other attributes are independent and uniform
    #[arg(long, value_enum, default_value = "independent")]
    distribution: Distribution,

    /// The Pearson correlation of a1 and a2, in place of --distribution
    #[arg(long, conflicts_with = "distribution", allow_negative_numbers = true, value_parser = parse_correlation)]
    correlation: Option<f64>,

    /// The attributes a1, a2, ... beside the column id
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..=128))]
    attributes: u8,

    /// Leaves out the column that pads each row to 128 bytes
    #[arg(long)]
    no_padding: bool,

    /// The most rows in one file
    #[arg(long, default_value = "10m", value_parser = parse_rows)]
    file_rows: u64,

    /// The most rows in one page, which is the unit of sampling
    #[arg(long, default_value = "8192", value_parser = parse_rows)]
    page_rows: u64,

    /// The same seed and options give the same rows
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Distribution {
    Independent,
    /// Correlation 0.5
    Correlated,
    /// Correlation -0.5
    #[value(alias = "anti-correlated")]
    Anticorrelated,
}

/// Parses a number of rows, such as `50000`, `100k`, `10m` or `1b`.
fn parse_rows(text: &str) -> Result<u64, &'static str> {
    let rows =
        parse_quantity(text, &[("", 1.0), ("k", 1e3), ("m", 1e6), ("b", 1e9)]).map(f64::round);
    let rows = rows.filter(|rows| (1.0..1e15).contains(rows));
    Ok(rows.ok_or("expected a positive number of rows, such as 50000, 100k or 10m")? as u64)
}

fn parse_correlation(text: &str) -> Result<f64, &'static str> {
    let correlation = text.parse().ok().filter(|rho| (-1.0..=1.0).contains(rho));
    correlation.ok_or("expected a number from -1 to 1")
}

/// Writes the table's files in parallel, into a folder that must be new or empty.
pub(super) async fn run(options: GenerateOptions) -> Result<()> {
    let folder = options.output.display();
    match fs::create_dir_all(&options.output)
        .and_then(|()| fs::read_dir(&options.output))
        .map(Iterator::count)
    {
        Ok(0) => {}
        Ok(_) => return exec_err!("{folder} is not empty"),
        Err(error) => return exec_err!("cannot write to {folder}: {error}"),
    }
    // Each file gets its own generator, drawn from `seeds` in the order of the files. So the rows
    // do not depend on which thread writes a file, or when.
    let mut seeds = Xoshiro256PlusPlus::seed_from_u64(options.seed);
    let write = |part: u64| {
        let (options, rng) = (options.clone(), Xoshiro256PlusPlus::from_rng(&mut seeds));
        await_task(SpawnedTask::spawn_blocking(move || {
            let path = options.output.join(format!("part-{part:05}.parquet"));
            let ids = part * options.file_rows..options.rows.min((part + 1) * options.file_rows);
            let written = options.write_file(&path, ids, rng);
            written.map_err(|error| error.context(format!("Cannot write {}", path.display())))
        }))
    };
    let files = futures::stream::iter(0..options.rows.div_ceil(options.file_rows)).map(write);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    files
        .buffer_unordered(cores)
        .try_for_each(std::future::ready)
        .await
}

impl GenerateOptions {
    /// Writes the rows with the given `ids` to a new Parquet file at `path`.
    fn write_file(&self, path: &Path, ids: Range<u64>, mut rng: Xoshiro256PlusPlus) -> Result<()> {
        let page_rows = self.page_rows as usize;
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(false)
            .set_data_page_row_count_limit(page_rows)
            // The writer checks a page's row limit only after each write batch.
            .set_write_batch_size(page_rows.min(1024));
        let schema = self.batch(0..0, &mut rng)?.schema();
        let mut writer =
            ArrowWriter::try_new(File::create_new(path)?, schema, Some(properties.build()))?;
        for start in ids.clone().step_by(BATCH_ROWS) {
            writer.write(&self.batch(start..ids.end.min(start + BATCH_ROWS as u64), &mut rng)?)?;
        }
        writer.close()?;
        Ok(())
    }

    /// Generates the rows with the given `ids`.
    ///
    /// The paper does not give its generator. With `a1` and `u` uniform,
    /// `a2 = ρ·a1 + sqrt(1 − ρ²)·u` has correlation ρ with `a1`. This comes close to the paper's
    /// measurements, which a Gaussian does not.
    fn batch(&self, ids: Range<u64>, rng: &mut Xoshiro256PlusPlus) -> Result<RecordBatch> {
        let rows = (ids.end - ids.start) as usize;
        let rho: f64 = self.correlation.unwrap_or(match self.distribution {
            Distribution::Independent => 0.0,
            Distribution::Correlated => 0.5,
            Distribution::Anticorrelated => -0.5,
        });
        let uniform = |_| rng.random_iter().take(rows).collect();
        let mut attributes: Vec<Vec<f64>> = (0..self.attributes).map(uniform).collect();
        if let [a1, a2, ..] = attributes.as_mut_slice() {
            let spread = (1.0 - rho * rho).sqrt();
            a2.iter_mut()
                .zip(a1)
                .for_each(|(a2, a1)| *a2 = rho * *a1 + spread * *a2);
        }
        let ids = Int64Array::from_iter_values(ids.map(|id| id as i64));
        let mut columns = vec![("id".to_owned(), Arc::new(ids) as ArrayRef)];
        for (number, values) in (1..).zip(attributes) {
            columns.push((format!("a{number}"), Arc::new(Float64Array::from(values))));
        }
        let width = ROW_BYTES.saturating_sub(8 * columns.len());
        if width > 0 && !self.no_padding {
            // The padding is random, so that compression cannot make it free to read.
            let mut bytes = vec![0u8; rows * width];
            rng.fill(bytes.as_mut_slice());
            let padding = FixedSizeBinaryArray::try_new(width as i32, bytes.into(), None)?;
            columns.push(("padding".into(), Arc::new(padding)));
        }
        Ok(RecordBatch::try_from_iter(columns)?)
    }
}
