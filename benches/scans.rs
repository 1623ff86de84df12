//! The two exact algorithms that the paper compares DOUBLE with, for `benches/paper.py`:
//!
//! ```text
//! cargo bench --bench scans -- bnl|less CRITERIA FILE...
//! ```
//!
//! Both run on one thread, as published, and read only the columns `a1`, `a2`, ... Their windows
//! fit in memory here, so each takes a single pass.

use std::error::Error;
use std::fs::File;
use std::time::Instant;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Float64Type;
use datafusion::parquet::arrow::ProjectionMask;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Rows in the elimination filter of LESS. Its authors use a few disk pages of them.
const FILTER_ROWS: usize = 200;

fn dominates<const D: usize>(a: &[f64; D], b: &[f64; D]) -> bool {
    (0..D).fold(true, |all, k| all & (a[k] <= b[k])) && a != b
}

/// Whether a row of the window dominates this one. The winner moves up, so that strong rows come
/// to be tried first.
fn is_beaten<const D: usize>(window: &mut [[f64; D]], row: &[f64; D]) -> bool {
    let winner = window.iter().position(|best| dominates(best, row));
    winner.inspect(|&at| window.swap(at, at / 2)).is_some()
}

/// Block-nested loops (Börzsönyi, Kossmann and Stocker), with a self-organizing window.
fn bnl<const D: usize>(files: &[String]) -> Result<usize> {
    let mut window: Vec<[f64; D]> = Vec::new();
    scan(files, |row| {
        if !is_beaten(&mut window, &row) {
            window.retain(|other| !dominates(&row, other));
            window.push(row);
        }
    })?;
    Ok(window.len())
}

/// Linear elimination sort for skyline (Godfrey, Shipley and Gryz): drop what a small filter of
/// strong rows dominates, sort the rest by a monotone score, and filter once more.
fn less<const D: usize>(files: &[String]) -> Result<usize> {
    let score = |row: &[f64; D]| row.iter().sum::<f64>();
    let (mut filter, mut survivors) = (Vec::<[f64; D]>::new(), Vec::new());
    scan(files, |row| {
        if is_beaten(&mut filter, &row) {
            return;
        }
        survivors.push(row);
        filter.retain(|other| !dominates(&row, other));
        filter.push(row);
        if filter.len() > FILTER_ROWS {
            let weakest =
                (0..filter.len()).max_by(|&a, &b| score(&filter[a]).total_cmp(&score(&filter[b])));
            filter.swap_remove(weakest.unwrap_or(0));
        }
    })?;
    survivors.sort_unstable_by(|a, b| (score(a), a).partial_cmp(&(score(b), b)).expect("no NaN"));
    let mut window = Vec::new();
    for row in survivors {
        if !is_beaten(&mut window, &row) {
            window.push(row);
        }
    }
    Ok(window.len())
}

fn scan<const D: usize>(files: &[String], mut visit: impl FnMut([f64; D])) -> Result<()> {
    let names: Vec<_> = (1..=D).map(|k| format!("a{k}")).collect();
    for file in files {
        let reader = ParquetRecordBatchReaderBuilder::try_new(File::open(file)?)?;
        let mask =
            ProjectionMask::columns(reader.parquet_schema(), names.iter().map(String::as_str));
        for batch in reader.with_projection(mask).with_batch_size(8192).build()? {
            let batch = batch?;
            let columns: [&[f64]; D] =
                std::array::from_fn(
                    |k| &batch.column(k).as_primitive::<Float64Type>().values()[..],
                );
            (0..batch.num_rows()).for_each(|row| visit(columns.map(|column| column[row])));
        }
    }
    Ok(())
}

fn main() -> Result<()> {
    let args: Vec<_> = std::env::args()
        .skip(1)
        .filter(|arg| !arg.starts_with("--"))
        .collect();
    let [algorithm, criteria, files @ ..] = args.as_slice() else {
        println!("usage: scans bnl|less CRITERIA FILE...");
        return Ok(());
    };
    let algorithms = match algorithm.as_str() {
        "bnl" => [bnl::<2>, bnl::<3>, bnl::<4>, bnl::<5>],
        "less" => [less::<2>, less::<3>, less::<4>, less::<5>],
        _ => return Err("the algorithm is bnl or less".into()),
    };
    let run = algorithms
        .get(criteria.parse::<usize>()?.wrapping_sub(2))
        .ok_or("2 to 5 criteria")?;
    let start = Instant::now();
    let rows = run(files)?;
    println!(
        r#"{{"rows": {rows}, "seconds": {}}}"#,
        start.elapsed().as_secs_f64()
    );
    Ok(())
}
