//! Our reader gives what DataFusion's gives, on every kind of Parquet file.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::datatypes::{DataType, Field, Int64Type};
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::file::properties::{
    EnabledStatistics, WriterPropertiesBuilder, WriterVersion,
};
use datafusion::prelude::SessionContext;
use rand::RngExt;

use crate::support::{layout, *};

const ROWS: usize = 6000;

/// With NULLs and NaNs, text, a struct and a list.
fn mixed_table() -> RecordBatch {
    let mut rng = rng(1);
    let mut maybe = |most: i64| rng.random_bool(0.95).then(|| rng.random_range(0..most));
    let float = |value: i64| {
        if value % 17 == 0 {
            f64::NAN
        } else {
            value as f64 / 8.0
        }
    };
    let x: Float64Array = (0..ROWS).map(|_| maybe(100_000).map(float)).collect();
    let y: Int64Array = (0..ROWS)
        .map(|row| maybe(2000).map(|y| y + row as i64 / 4))
        .collect();
    let name: StringArray = (0..ROWS)
        .map(|row| maybe(500).map(|n| format!("{}{n}", "p".repeat(row % 90))))
        .collect();
    let inner: Int64Array = (0..ROWS).map(|_| maybe(10_000)).collect();
    let inner = StructArray::from(vec![(
        Arc::new(Field::new("z", DataType::Int64, true)),
        Arc::new(inner) as ArrayRef,
    )]);
    let list =
        (0..ROWS as i64).map(|row| maybe(5).map(|len| (0..len).map(move |item| Some(row + item))));
    RecordBatch::try_from_iter([
        (
            "id",
            Arc::new(Int64Array::from_iter_values(0..ROWS as i64)) as ArrayRef,
        ),
        ("x", Arc::new(x)),
        ("y", Arc::new(y)),
        ("name", Arc::new(name)),
        ("s", Arc::new(inner)),
        (
            "list",
            Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(list)),
        ),
    ])
    .unwrap()
}

/// A `LIMIT` under the clause makes DataFusion's own scan read the file.
async fn assert_same_as_stock_scan(context: &SessionContext, filter: &str, of: &str, case: &str) {
    let query = |table| format!("SELECT * FROM {table} {filter} SKYLINE OF {of} ORDER BY id");
    let (ours, stock) = (query("t"), query("(SELECT * FROM t LIMIT 999999999)"));
    assert_contains(
        text(context, &format!("EXPLAIN {ours}")).await,
        "SkylineScanExec",
    );
    assert_eq!(
        text(context, &ours).await,
        text(context, &stock).await,
        "{case}: {ours}"
    );
}

fn writers() -> Vec<(String, WriterPropertiesBuilder)> {
    use Encoding::*;
    let base = || layout(2500, 200);
    let v2 = || base().set_writer_version(WriterVersion::PARQUET_2_0);
    let encoded = |base: WriterPropertiesBuilder, encodings: [Encoding; 3]| {
        let columns = ["x", "y", "name"].into_iter().zip(encodings);
        columns.fold(base, |base, (column, encoding)| {
            base.set_column_encoding(column.into(), encoding)
        })
    };
    let writers = [
        ("dictionary", base().set_dictionary_enabled(true)),
        (
            "a dictionary that overflows",
            v2().set_dictionary_enabled(true)
                .set_dictionary_page_size_limit(4000),
        ),
        (
            "delta",
            encoded(
                v2(),
                [BYTE_STREAM_SPLIT, DELTA_BINARY_PACKED, DELTA_BYTE_ARRAY],
            ),
        ),
        (
            "split",
            encoded(base(), [PLAIN, BYTE_STREAM_SPLIT, DELTA_LENGTH_BYTE_ARRAY]),
        ),
        (
            "pages that do not line up",
            layout(2500, 5000)
                .set_write_batch_size(7)
                .set_data_page_size_limit(900),
        ),
        (
            "no statistics",
            base().set_statistics_enabled(EnabledStatistics::None),
        ),
        (
            "truncated",
            base()
                .set_statistics_truncate_length(Some(2))
                .set_column_index_truncate_length(Some(2)),
        ),
    ];
    let codecs = [
        Compression::SNAPPY,
        Compression::GZIP(Default::default()),
        Compression::BROTLI(Default::default()),
        Compression::ZSTD(Default::default()),
        Compression::LZ4,
        Compression::LZ4_RAW,
        Compression::UNCOMPRESSED,
    ];
    let both = writers.into_iter().zip(codecs);
    both.map(|((name, writer), codec)| (format!("{name}, {codec}"), writer.set_compression(codec)))
        .collect()
}

#[tokio::test]
async fn every_codec_encoding_and_page_version_reads_the_same() {
    let table = mixed_table();
    for (index, (case, writer)) in writers().into_iter().enumerate() {
        let (indexed, bare) = (
            encode(&table, writer.clone()),
            encode_without_index(&table, writer),
        );
        let contexts = [session(2), session(2), session(2)];
        let _folders = (
            register(&contexts[0], &indexed).await,
            register(&contexts[1], &bare).await,
        );
        store::Counting::table(&contexts[2], [if index % 2 == 0 { bare } else { indexed }]).await;
        for context in &contexts {
            assert_same_as_stock_scan(context, "", "x MAX, y MIN", &case).await;
            assert_same_as_stock_scan(context, "WHERE y > 2500", "name MAX, s.z MIN", &case).await;
        }
    }
}

#[tokio::test]
async fn sampled_rows_are_whole_rows_of_the_file() {
    let table = mixed_table();
    for (case, writer) in writers() {
        let context = session(2);
        let _folder = register(&context, &encode_without_index(&table, writer)).await;
        for form in ["0.5 0.3", "SAMPLE 9 ROWS"] {
            run(&context, "SET skyline.seed = 3").await;
            let sampled = format!("SELECT * FROM t APPROX SKYLINE {form} OF x, s.z ORDER BY id");
            let (ids, report) = reported(&context, &sampled).await;
            assert!(!report.exact, "{case}: {report:?}");
            let ids = ids
                .iter()
                .map(usize::to_string)
                .collect::<Vec<_>>()
                .join(", ");
            let stock = format!("SELECT * FROM t WHERE id IN ({ids}) ORDER BY id");
            assert_eq!(
                text(&context, &sampled).await,
                text(&context, &stock).await,
                "{case}"
            );
        }
    }
}

/// Without room in DataFusion's cache, the page index is fetched one row group at a time.
#[tokio::test]
async fn the_page_index_is_read_where_no_cache_has_it() {
    let context = session(2);
    run(
        &context,
        "SET datafusion.runtime.metadata_cache_limit = '0K'",
    )
    .await;
    let points = points::sorted(50_000, 1);
    store::Counting::table(
        &context,
        [encode(&points::table(&points), layout(10_000, 100))],
    )
    .await;
    let (ids, report) = reported(&context, "SELECT id FROM t SKYLINE OF a, b").await;
    assert_eq!(ids, points::front(&points, 2));
    assert!(report.rows_read < 20_000, "{report:?}");
}

#[tokio::test]
async fn a_declared_schema_may_differ_from_the_files() {
    let (context, folder) = (session(2), tempfile::tempdir().unwrap());
    let path = folder.path().display();
    for (file, rows) in [
        (
            "city=Oslo/1",
            "SELECT 1::BIGINT id, 5::INT a, 2.5::FLOAT b UNION ALL SELECT 2, 9, 9",
        ),
        (
            "city=Oslo/2",
            "SELECT 1.5 b, 3::BIGINT id, 6000000000 a, 'new' added",
        ),
        ("city=Rome/3", "SELECT 4::BIGINT id, 1::SMALLINT a"),
        ("city=Rome/4", "SELECT 5::BIGINT id, 0::INT a WHERE false"),
    ] {
        run(
            &context,
            &format!("COPY ({rows}) TO '{path}/{file}.parquet'"),
        )
        .await;
    }
    let columns = "id BIGINT, a BIGINT, b DOUBLE, added VARCHAR, city VARCHAR";
    run(&context, &format!("CREATE EXTERNAL TABLE t({columns}) STORED AS PARQUET PARTITIONED BY (city) LOCATION '{path}/'")).await;
    assert_eq!(
        ids(&context, "SELECT id FROM t SKYLINE OF a, b").await,
        [1, 3, 4]
    );
    for of in ["a, b", "b, city DIFF", "added MAX", "city MAX"] {
        assert_same_as_stock_scan(&context, "WHERE a > 0", of, "declared").await;
    }
}

/// Its dictionaries overflow into an encoding that is not skimmed, in the middle of each chunk.
#[tokio::test]
async fn a_footer_may_leave_out_an_encoding() {
    let writer = layout(ROWS, 1200)
        .set_writer_version(WriterVersion::PARQUET_2_0)
        .set_statistics_enabled(EnabledStatistics::None)
        .set_dictionary_enabled(true)
        .set_dictionary_page_size_limit(12_000);
    let file = with_footer(encode(&mixed_table(), writer), |column| {
        column.set_encodings(vec![Encoding::PLAIN, Encoding::RLE_DICTIONARY])
    });
    let context = session(2);
    let _folder = register(&context, &file).await;
    for of in ["x, y MAX", "y MAX, name, s.z", "id MAX, y"] {
        assert_same_as_stock_scan(&context, "", of, "unlisted").await;
    }
}

#[tokio::test]
async fn a_damaged_page_is_an_error_that_names_the_file() {
    let table = points::table(&points::uniform(3000, 1));
    let writer = |rows| layout(rows, 100).set_compression(Compression::SNAPPY);
    // Only the longer row groups are skimmed.
    for mut file in [
        encode(&table, writer(1000)),
        encode_without_index(&table, writer(1000)),
        encode(&table, writer(3000)),
    ] {
        file[8000..30_000].fill(0xff);
        let context = session(2);
        let _folder = register(&context, &file).await;
        let error = try_run(&context, "SELECT id FROM t SKYLINE OF a + 1, b, c")
            .await
            .unwrap_err();
        assert_contains(error, "part.parquet");
    }
}

#[tokio::test]
async fn a_local_file_changed_after_planning_is_an_error_that_names_it() {
    let file = |seed| {
        encode(
            &points::table(&points::uniform(3000, seed)),
            layout(1000, 100),
        )
    };
    for replacement in [None, Some(file(2))] {
        let context = session(2);
        let folder = register(&context, &file(1)).await;
        let frame = context
            .sql("SELECT id FROM t QUALIFY skyline(a, 'min', b, 'min') OVER ()")
            .await
            .unwrap();
        let plan = frame.create_physical_plan().await.unwrap();
        let path = folder.path().join("part.parquet");
        std::fs::remove_file(&path).unwrap();
        if let Some(bytes) = replacement {
            save(&path, bytes);
            let later = std::time::SystemTime::now() + std::time::Duration::from_secs(1);
            std::fs::File::options()
                .write(true)
                .open(&path)
                .unwrap()
                .set_modified(later)
                .unwrap();
        }
        let error = datafusion::physical_plan::collect(plan, context.task_ctx())
            .await
            .unwrap_err();
        assert_contains(error, "part.parquet");
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_known_file_swapped_for_one_of_its_size_and_time_is_an_error() {
    let bytes = encode(&points::table(&points::uniform(3000, 1)), layout(1000, 100));
    let (context, sql) = (
        session(2),
        "SELECT id FROM t QUALIFY skyline(a, 'min') OVER ()",
    );
    let folder = register(&context, &bytes).await;
    run(&context, sql).await;
    let frame = context.sql(sql).await.unwrap();
    let plan = frame.create_physical_plan().await.unwrap();

    let (path, twin) = (
        folder.path().join("part.parquet"),
        folder.path().join("twin"),
    );
    std::fs::copy(&path, &twin).unwrap();
    let file = std::fs::File::options().write(true).open(&twin).unwrap();
    (file.set_modified(path.metadata().unwrap().modified().unwrap())).unwrap();
    std::fs::rename(twin, path).unwrap();
    let outcome = datafusion::physical_plan::collect(plan, context.task_ctx()).await;
    assert_contains(outcome.unwrap_err(), "changed after it was listed");
}

/// A NaN passes `c > 5`, and one with its sign set `c < -5`, but statistics leave both out.
#[tokio::test]
async fn every_method_sees_a_nan_that_passes_the_filter() {
    for (sign, filter) in [(1.0, "c > 5"), (-1.0, "c < -5")] {
        let mut points = points::uniform(4000, 1);
        for (row, point) in points.iter_mut().enumerate() {
            match row {
                ..2000 if row % 100 > 0 => *point = [-1.0, -1.0, f64::NAN.copysign(sign)],
                ..2000 => {}
                _ => point[2] += 6.0 * sign,
            }
        }
        let context = session(2);
        run(&context, "SET skyline.seed = 1").await;
        let _folder = register(
            &context,
            &encode(&points::table(&points), layout(1000, 100)),
        )
        .await;
        for (sampling, form) in [
            ("blocks", "SKYLINE"),
            ("blocks", "APPROX SKYLINE 0.4 0.1"),
            ("rows", "APPROX SKYLINE 0.4 0.1"),
            ("blocks", "APPROX SKYLINE SAMPLE 50 ROWS"),
        ] {
            run(&context, &format!("SET skyline.sampling = '{sampling}'")).await;
            let sql = format!("SELECT id FROM t WHERE {filter} {form} OF a, b");
            assert!(
                ids(&context, &sql).await.iter().all(|&id| id < 2000),
                "{sql}"
            );
        }
    }
}

/// DataFusion's own scan would skip the row group with the NaN, and the one with the late hour.
#[tokio::test]
async fn rows_below_a_join_or_an_aggregate_are_not_pruned_wrongly() {
    let context = session(2);
    let rows = "SELECT id, x, CAST(at AS TIMESTAMP) at FROM (VALUES
        (1, 1.0, '2026-01-01 09:00:00'), (2, 'NaN'::DOUBLE, '2026-01-01 23:00:00'), (3, 2.0, '2026-01-02 10:00:00'),
        (4, 9.0, '2026-01-03 20:00:00')) v(id, x, at)";
    let file = encode(&run(&context, rows).await[0], layout(3, 3));
    let _folder = register(&context, &file).await;
    for filter in ["a.x > 5", "CAST(a.at AS TIME) > TIME '12:00:00'"] {
        // The filtered table is the sampled side, the held side, and then below a streamed join.
        for join in ["t a JOIN t b", "t b JOIN t a", "t a FULL JOIN t b"] {
            let join = join.replace("t a", &format!("(SELECT * FROM t a WHERE {filter}) a"));
            let sql = format!("SELECT a.id FROM {join} ON a.id = b.id SKYLINE OF a.id");
            assert_eq!(ids(&context, &sql).await, [2], "{sql}");
        }
    }
    let sql = "SELECT count(*) n, max(x) AS most FROM t SKYLINE OF n";
    assert_contains(text(&context, sql).await, "NaN");
}

#[tokio::test]
async fn a_page_header_that_miscounts_its_values_is_an_error() {
    let table = points::table(&points::uniform(3000, 1));
    let writer = || layout(3000, 1000);
    for mut file in [
        encode(&table, writer()),
        encode_without_index(&table, writer()),
    ] {
        // The first page of `id` has 1,000 values, which the flipped bit makes 992.
        let count = file
            .windows(4)
            .position(|bytes| bytes == [0x2c, 0x15, 0xd0, 0x0f]);
        file[count.unwrap() + 2] ^= 0x10;
        let contexts = [session(2), session(2)];
        let _folder = register(&contexts[0], &file).await;
        store::Counting::table(&contexts[1], [file]).await;
        for context in &contexts {
            let error = refusal(context, "SELECT id FROM t SKYLINE OF a, b").await;
            assert_contains(&error, "column \"id\"");
            assert_contains(&error, "992 ");
        }
    }
}
