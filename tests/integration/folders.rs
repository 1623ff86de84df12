//! Folders as manifests, in an embedder's session: what is read, and what is remembered.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datafusion::arrow::array::{ArrayRef, BinaryArray, RecordBatch};
use datafusion_skyline::{Method, SkylineContextExt};
use object_store::ObjectStoreExt;

use crate::support::points::{self, Point};
use crate::support::store::Counting;
use crate::support::*;

const T: &str = "'s3://lake/t/'";
const FILES: usize = 300;
const FILE_ROWS: usize = 200;

async fn lake() -> (Arc<Counting>, Vec<Point>) {
    let (store, points) = (
        Arc::<Counting>::default(),
        points::uniform(FILES * FILE_ROWS, 1),
    );
    let all = points::table(&points);
    for file in 0..FILES {
        let bytes = encode(&all.slice(file * FILE_ROWS, FILE_ROWS), layout(100, 50));
        store
            .save(&format!("t/day={}/{file:03}.parquet", file / 10), bytes)
            .await;
    }
    (store, points)
}

async fn file(sql: &str) -> Vec<u8> {
    encode(&run(&session(1), sql).await[0], layout(100, 100))
}

#[tokio::test]
async fn footers_are_read_once_and_then_only_when_drawn() {
    let ((store, points), cache) = (lake().await, tempfile::tempdir().unwrap());
    let sample = async |cache| {
        let context = lake_session(&store, Some(cache));
        run(&context, "SET skyline.seed = 1").await;
        let (ids, report) = reported(
            &context,
            &format!("SELECT id FROM {T} APPROX SKYLINE 0.2 0.05 OF a, b"),
        )
        .await;
        assert_eq!(
            (report.method, report.rows_total),
            (Method::Blocks, Some(points.len() as u64))
        );
        let requests = store.take_requests();
        assert_eq!(
            requests
                .iter()
                .filter(|request| *request == "list t")
                .count(),
            1
        );
        (ids, requests.len())
    };
    let (cold, requests) = sample(cache.path()).await;
    assert!(points::error(&cold, &points, &points, 2) <= 0.2);
    assert!((FILES..FILES * 3 / 2).contains(&requests), "{requests}");
    let (warm, requests) = sample(cache.path()).await;
    assert!(warm == cold && requests < FILES / 3, "{requests}");

    let context = lake_session(&store, Some(cache.path()));
    for sql in [
        "WHERE day = 3 SKYLINE OF a, b",
        "WHERE day % 100 = 3",
        "WHERE day = 3 AND c < 2",
    ] {
        assert!(
            ids(&context, &format!("SELECT id FROM {T} {sql}"))
                .await
                .iter()
                .all(|id| id / FILE_ROWS / 10 == 3)
        );
        assert!(
            store
                .take_files()
                .iter()
                .all(|key| key.starts_with("t/day=3/"))
        );
    }
    assert_eq!(
        ids(&context, &format!("SELECT count(*) FROM {T}")).await,
        [points.len()]
    );
    assert!(store.take_files().is_empty());

    // A cache that is damaged, or cannot be written, costs only time.
    let kept = std::fs::read_dir(cache.path())
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::PermissionsExt::mode(&kept.metadata().unwrap().permissions()) & 0o77,
        0
    );
    let mut bytes = std::fs::read(kept.path()).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(kept.path(), bytes).unwrap();
    let under_a_file = kept.path().join("cache");
    for folder in [cache.path(), &under_a_file] {
        let (ids, requests) = sample(folder).await;
        assert!(ids == cold && requests >= FILES);
    }
}

#[tokio::test]
async fn the_next_query_sees_files_added_removed_and_rewritten() {
    let (store, cache) = (Arc::<Counting>::default(), tempfile::tempdir().unwrap());
    store.save("t/1.parquet", file("SELECT 10 id").await).await;
    store.save("t/2.parquet", file("SELECT 20 id").await).await;
    let context = lake_session(&store, Some(cache.path()));
    run(
        &context,
        &format!("CREATE EXTERNAL TABLE declared STORED AS PARQUET LOCATION {T}"),
    )
    .await;
    run(
        &context,
        &format!("CREATE VIEW viewed AS SELECT * FROM {T}"),
    )
    .await;
    run(
        &context,
        &format!("PREPARE prepared AS SELECT id FROM {T} SKYLINE OF id"),
    )
    .await;
    let best = async || {
        let other = lake_session(&store, Some(cache.path()));
        let best = ids(&other, &format!("SELECT id FROM {T} SKYLINE OF id")).await;
        for sql in [
            "SELECT min(id) FROM viewed",
            "SELECT id FROM declared SKYLINE OF id",
            "EXECUTE prepared",
        ] {
            assert_eq!(ids(&context, sql).await, best, "{sql}");
        }
        best
    };
    store
        .save("t/3.parquet", file("SELECT 5 id, 'new' added").await)
        .await;
    assert_eq!(best().await, [5]);
    assert_contains(
        text(&context, &format!("SELECT * FROM {T} SKYLINE OF id")).await,
        "new",
    );
    store.save("t/2.parquet", file("SELECT 2 id").await).await;
    assert_eq!(best().await, [2]);
    store.delete(&"t/2.parquet".into()).await.unwrap();
    assert_eq!(best().await, [5]);

    // Both scans of one query have one listing.
    store.take_requests();
    run(
        &context,
        "SELECT * FROM declared a JOIN declared b USING (id)",
    )
    .await;
    assert_eq!(
        store
            .take_requests()
            .iter()
            .filter(|r| r.starts_with("list"))
            .count(),
        1
    );

    store.save("t/4.parquet", file("SELECT 0.5 id").await).await;
    assert_contains(
        refusal(&context, "SELECT id FROM declared").await,
        "is now Float64",
    );
}

#[tokio::test]
async fn the_first_run_of_a_statement_uses_the_listing_that_planned_it() {
    for clause in ["", "SKYLINE OF id DIFF"] {
        let store = Arc::<Counting>::default();
        let listings = || {
            store
                .take_requests()
                .iter()
                .filter(|r| *r == "list t")
                .count()
        };
        store.save("t/1.parquet", file("SELECT 1 id").await).await;
        let context = lake_session(&store, None);
        // A plan that the session kept earlier must not cost this statement a listing.
        run(&context, "CREATE VIEW unrelated AS SELECT 1").await;

        let sql = format!("SELECT id FROM {T} {clause}");
        let frame = context.sql_with_skyline(&sql).await.unwrap();
        store.save("t/2.parquet", file("SELECT 2 id").await).await;
        let first = first_column(&frame.clone().collect().await.unwrap());
        assert_eq!((first, listings()), (vec![1], 1), "{sql}");
        let second = first_column(&frame.collect().await.unwrap());
        assert_eq!((second, listings()), (vec![1, 2], 1), "{sql}");
    }
}

#[tokio::test]
async fn a_kept_plan_sees_a_file_that_is_added_before_its_first_run() {
    let added = file("SELECT 2 id").await;
    for (keep, query) in [
        ("CREATE VIEW kept", "SELECT id FROM kept"),
        ("PREPARE kept", "EXECUTE kept"),
    ] {
        // Each case has its own session, so that no other statement can make it list again.
        for is_stock in [false, true] {
            let store = Arc::<Counting>::default();
            store.save("t/1.parquet", file("SELECT 1 id").await).await;
            let context = lake_session(&store, None);
            let found = async |sql: &str| {
                let frame = match is_stock {
                    true => context.sql(sql).await,
                    false => context.sql_with_skyline(sql).await,
                };
                first_column(&frame.unwrap().collect().await.unwrap())
            };
            found(&format!("{keep} AS SELECT id FROM {T}")).await;
            store.save("t/2.parquet", added.clone()).await;
            assert_eq!(found(query).await, [1, 2], "{keep}, stock: {is_stock}");
        }
    }
}

#[tokio::test]
async fn the_guarantee_holds_where_file_sizes_mislead() {
    // One file has 8% of the rows, unlike all others, in 0.1% of the bytes.
    let mut points = points::uniform(50_000, 1);
    points[46_000..].fill([-1.0, 2.0, 0.0]);
    let (store, all) = (Arc::<Counting>::default(), points::table(&points));
    for file in 0..46 {
        let rows = all.slice(1000 * file, 1000);
        let padding: ArrayRef = Arc::new(BinaryArray::from_iter_values(vec![[0; 800]; 1000]));
        let names = ["id", "a", "b", "c", "padding"];
        let rows = RecordBatch::try_from_iter(
            names.into_iter().zip([rows.columns(), &[padding]].concat()),
        );
        store
            .save(
                &format!("t/{file}.parquet"),
                encode(&rows.unwrap(), layout(500, 50)),
            )
            .await;
    }
    let small = layout(500, 50).set_compression(datafusion::parquet::basic::Compression::SNAPPY);
    store
        .save("t/small.parquet", encode(&all.slice(46_000, 4000), small))
        .await;

    let (context, mut misses) = (lake_session(&store, None), 0);
    for seed in 0..20 {
        run(&context, &format!("SET skyline.seed = {seed}")).await;
        // An expression has no statistics to give the file away.
        let sql = format!("SELECT id FROM {T} APPROX SKYLINE 0.05 0.05 OF DISTINCT a + 0.5, b");
        let (ids, report) = reported(&context, &sql).await;
        assert_eq!(report.method, Method::Blocks);
        misses += usize::from(points::error(&ids, &points, &points, 2) > 0.05);
    }
    assert!(misses <= 4, "{misses} misses");
}

#[tokio::test]
async fn a_listing_in_ranges_has_every_file_once() {
    let (store, cache) = (Arc::<Counting>::default(), tempfile::tempdir().unwrap());
    let one = bytes::Bytes::from(file("SELECT 1 id").await);
    for file in 0..3100 {
        store
            .save(
                &format!("t/{}-{file}.parquet", ["0", "9/é", "f", "~"][file % 4]),
                one.clone(),
            )
            .await;
    }
    let count = async |cache| {
        ids(
            &lake_session(&store, cache),
            &format!("SELECT count(*) FROM {T}"),
        )
        .await
    };
    assert_eq!(count(Some(cache.path())).await, [3100]);

    store.save("t/!first.parquet", one.clone()).await;
    store.save("t/~~last.parquet", one).await;
    store.take_requests();
    assert_eq!(count(Some(cache.path())).await, [3102]);
    let requests = store.take_requests();
    assert_eq!(
        requests
            .iter()
            .filter(|request| *request == "list t")
            .count(),
        4
    );
    assert_eq!(
        requests
            .iter()
            .filter(|request| request.ends_with(".parquet"))
            .count(),
        2
    );

    store.is_unordered.store(true, SeqCst);
    assert_eq!(count(Some(cache.path())).await, [3102]);
}

#[tokio::test]
async fn plain_sql_has_what_datafusions_scan_gives() {
    let (store, points) = lake().await;
    let context = lake_session(&store, None);
    let sql = format!("SELECT day, input_file_name(), id FROM {T} ORDER BY id DESC LIMIT 1");
    assert_contains(text(&context, &sql).await, "day=29/299.parquet");
    assert_eq!(
        ids(&context, &format!("SELECT max(id) FROM {T}")).await,
        [points.len() - 1]
    );

    run(
        &context,
        &format!("INSERT INTO {T} VALUES (70000, -1, -1, -1, 99)"),
    )
    .await;
    assert_eq!(
        ids(&context, &format!("SELECT day FROM {T} SKYLINE OF a, b")).await,
        [99]
    );

    run(
        &context,
        &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION {T}"),
    )
    .await;
    let sql = "SELECT arrow_typeof(day) FROM t WHERE day = '3' SKYLINE OF id";
    assert_contains(text(&context, sql).await, "Dictionary(UInt16, Utf8)");
}

#[tokio::test]
async fn other_table_formats_are_refused_by_name() {
    let store = Arc::<Counting>::default();
    store.save("t/0.parquet", file("SELECT 1 id").await).await;
    store.save("t/.hoodie/hoodie.properties", "a=b").await;
    assert_contains(
        refusal(&lake_session(&store, None), &format!("SELECT * FROM {T}")).await,
        "Hudi",
    );
}
