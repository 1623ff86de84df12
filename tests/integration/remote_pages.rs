//! What a sample asks of an object store: blocks that are read ahead, pages that are found without a
//! page index, and the first entries of dictionaries.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datafusion::arrow::array::{AsArray, Float64Array, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{Float64Type, Int64Type};
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::{WriterPropertiesBuilder, WriterVersion};
use datafusion::prelude::SessionContext;
use datafusion_skyline::{Method, SkylineContextExt};
use rand::RngExt;

use crate::support::points::{self, Point};
use crate::support::store::Counting;
use crate::support::*;

const FILE_ROWS: usize = 150_000;
const FILES: usize = 4;
const SAMPLE: &str = "SELECT id, a, b, c FROM 's3://lake/t/' APPROX SKYLINE 0.3 0.1 OF a, b";

/// Returns the properties of a writer that starts with a dictionary, and goes on without it once the
/// dictionary has `dictionary_bytes`.
fn overflowing(page_rows: usize, dictionary_bytes: usize) -> WriterPropertiesBuilder {
    layout(FILE_ROWS, page_rows)
        .set_dictionary_enabled(true)
        .set_dictionary_page_size_limit(dictionary_bytes)
        .set_compression(Compression::SNAPPY)
}

async fn lake(points: &[Point], encode: impl Fn(&RecordBatch) -> Vec<u8>) -> Arc<Counting> {
    let (store, rows) = (Arc::<Counting>::default(), points::table(points));
    for file in 0..points.len() / FILE_ROWS {
        let bytes = encode(&rows.slice(file * FILE_ROWS, FILE_ROWS));
        store.save(&format!("t/{file}.parquet"), bytes).await;
    }
    store
}

/// Samples with `seed`, and checks that each row of the answer is a row of `points`. Returns their
/// ids.
async fn sample(context: &SessionContext, points: &[Point], seed: u64) -> Vec<usize> {
    run(context, &format!("SET skyline.seed = {seed}")).await;
    let batches = run(context, SAMPLE).await;
    assert_eq!(
        context.take_skyline_reports().pop().unwrap().method,
        Method::Blocks
    );
    for batch in &batches {
        for (row, &id) in batch
            .column(0)
            .as_primitive::<Int64Type>()
            .values()
            .iter()
            .enumerate()
        {
            let found = [1, 2, 3].map(|c| batch.column(c).as_primitive::<Float64Type>().value(row));
            assert_eq!(found, points[id as usize]);
        }
    }
    first_column(&batches)
}

#[tokio::test]
async fn pages_without_an_index_are_the_same_whatever_is_remembered() {
    let points = points::uniform(FILES * FILE_ROWS, 1);
    for (seed, version) in [
        (1, WriterVersion::PARQUET_1_0),
        (2, WriterVersion::PARQUET_2_0),
    ] {
        // The pages of `b` do not line up with those of `a`.
        let properties = || {
            overflowing(1000, 64 << 10)
                .set_writer_version(version)
                .set_column_dictionary_enabled("b".into(), false)
                .set_column_data_page_size_limit("b".into(), 3000)
                .set_write_batch_size(100)
        };
        let store = lake(&points, |rows| encode_without_index(rows, properties())).await;
        let cost = async |cache: Option<&Path>| {
            let context = lake_session(&store, cache);
            store.take_bytes();
            (sample(&context, &points, seed).await, store.take_bytes())
        };
        let (expected, cold) = cost(None).await;
        assert!(points::error(&expected, &points, &points, 2) <= 0.3);

        let cache = tempfile::tempdir().unwrap();
        let scan = "SELECT * FROM 's3://lake/t/' SKYLINE OF a, b, c, id % 2";
        assert_eq!(cost(Some(cache.path())).await.0, expected);
        assert_eq!(cost(Some(cache.path())).await.0, expected);
        run(&lake_session(&store, Some(cache.path())), scan).await;
        let (found, warm) = cost(Some(cache.path())).await;
        assert!(
            found == expected && warm < cold / 5,
            "{warm} of {cold} bytes"
        );

        // DataFusion's own scan serves as well.
        let other = tempfile::tempdir().unwrap();
        let plain = "SELECT sum(id + a + b + c) FROM 's3://lake/t/' WHERE id % 2 = 0";
        run(&lake_session(&store, Some(other.path())), plain).await;
        let (found, warm) = cost(Some(other.path())).await;
        assert!(
            found == expected && warm < cold / 5,
            "{warm} of {cold} bytes"
        );

        for folder in std::fs::read_dir(cache.path().join("pages")).unwrap() {
            for file in std::fs::read_dir(folder.unwrap().path()).unwrap() {
                let (path, digit) = (file.unwrap().path(), |byte: &u8| *byte == b'1');
                let mut bytes = std::fs::read(&path).unwrap();
                *bytes.iter_mut().rfind(|byte| digit(byte)).unwrap() = b'2';
                save(path, bytes);
            }
        }
        let (found, damaged) = cost(Some(cache.path())).await;
        assert!(found == expected && damaged > 4 * warm, "{damaged} bytes");
    }
}

#[tokio::test]
async fn a_replaced_file_is_not_read_by_the_pages_of_the_old_one() {
    let cache = tempfile::tempdir().unwrap();
    let points = points::uniform(FILE_ROWS, 1);
    let store = Arc::<Counting>::default();
    for page_rows in [1000, 750] {
        let file = encode_without_index(&points::table(&points), layout(FILE_ROWS, page_rows));
        store.save("t/0.parquet", file).await;
        sample(&lake_session(&store, Some(cache.path())), &points, 1).await;
    }
}

#[tokio::test]
async fn a_damaged_header_before_the_drawn_page_is_an_error() {
    let points = points::uniform(FILE_ROWS, 1);
    let rows = points::table(&points).project(&[1, 2]).unwrap();
    let mut file = encode_without_index(&rows, layout(FILE_ROWS, 1000));
    file[4..12].fill(0xff);
    let store = Arc::<Counting>::default();
    store.save("t/0.parquet", file).await;
    let sql = "SELECT * FROM 's3://lake/t/' APPROX SKYLINE 0.3 0.1 OF a, b";
    let error = refusal(&lake_session(&store, None), sql).await;
    assert_contains(&error, "0.parquet");
    assert_contains(&error, "is damaged");
}

#[tokio::test]
async fn a_page_gets_as_much_of_its_dictionary_as_it_uses() {
    let mut rng = rng(1);
    // Random values are stored as they are, and whole numbers are compressed.
    for (is_whole, nulls) in [(false, 0.0), (false, 0.2), (true, 0.0)] {
        let mut value = |_| {
            let value = rng.random::<f64>() * 1e9;
            (!rng.random_bool(nulls)).then_some(if is_whole { value.floor() } else { value })
        };
        let values: Float64Array = (0..FILE_ROWS).map(&mut value).collect();
        let ids = points::table(&vec![[0.0; 3]; FILE_ROWS]).column(0).clone();
        let rows = RecordBatch::try_from_iter([("id", ids), ("x", Arc::new(values.clone()) as _)]);
        let properties =
            overflowing(5000, 800_000).set_column_dictionary_enabled("id".into(), false);
        let context = session(2);
        let store = Counting::table(&context, [encode(&rows.unwrap(), properties)]).await;

        for first in (0..FILE_ROWS).step_by(7001) {
            let last = first + 49;
            let sql =
                format!("SELECT x FROM t WHERE id BETWEEN {first} AND {last} SKYLINE OF id / 50");
            let found = run(&context, &sql).await;
            let found = concat_batches(&found[0].schema(), &found).unwrap();
            let expected = values.slice(first, 50 - first % 50);
            assert_eq!(found.column(0).as_primitive::<Float64Type>(), &expected);
            let bytes = store.take_bytes();
            assert!(first > 20_000 || bytes < 450_000, "{first}: {bytes} bytes");
        }
    }
}

#[tokio::test]
async fn the_blocks_of_later_rounds_are_asked_for_with_the_first() {
    let points = points::uniform(FILES * FILE_ROWS, 1);
    let store = lake(&points, |rows| encode(rows, layout(FILE_ROWS, 500))).await;
    let context = lake_session(&store, None);
    let sql = "SELECT a, b FROM 's3://lake/t/' APPROX SKYLINE 0.1 0.05 OF a, b";
    run(&context, "SET skyline.seed = 1").await;
    run(&context, sql).await;

    // The footers are cached by now, and no page arrives. The sample needs about 30 blocks.
    store.is_stalled.store(true, SeqCst);
    let waiting = async {
        while store.waiting.load(SeqCst) < 50 {
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        _ = run(&context, sql) => panic!("the query ended without its pages"),
        ended = tokio::time::timeout(std::time::Duration::from_secs(60), waiting) => ended.unwrap(),
    }
}

#[tokio::test]
async fn a_seed_gives_one_answer_on_disk_and_in_a_store() {
    let points = points::uniform(FILE_ROWS, 1);
    let file = encode(&points::table(&points), layout(FILE_ROWS, 200));
    let (local, remote) = (session(2), session(2));
    let _folder = register(&local, &file).await;
    Counting::table(&remote, [file]).await;
    for (seed, filter) in ["true", "c < 0.7", "c < 0.1"].iter().enumerate() {
        let sql = format!("SELECT id FROM t WHERE {filter} APPROX SKYLINE 0.1 0.05 OF a, b PICK 5");
        let mut answers = Vec::new();
        for context in [&local, &remote] {
            run(context, &format!("SET skyline.seed = {seed}")).await;
            answers.push(ids(context, &sql).await);
        }
        assert_eq!(answers[0], answers[1], "{filter}");
    }
}
