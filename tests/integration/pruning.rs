//! DataFusion's own Parquet scan loses no row to statistics that are false, missing or misread.

use datafusion::parquet::file::metadata::ColumnChunkMetaDataBuilder;
use datafusion::parquet::file::statistics::Statistics;
use datafusion::prelude::SessionContext;

use crate::support::*;

/// 40 rows. `n` has a NULL, and `x` a NaN of each sign, in the midst of ordinary values.
const ROWS: &str = "SELECT value AS id, nullif(value, 25) AS n, 'g' || (value % 7) AS grade,
    CASE value WHEN 13 THEN 'NaN'::DOUBLE WHEN 27 THEN -('NaN'::DOUBLE) ELSE value END AS x,
    to_timestamp(value * 10800) AS at FROM range(40)";

/// Queries of a table `t`, each of which statistics could answer or cut short.
const QUERIES: [&str; 14] = [
    "SELECT id FROM t WHERE grade = 'g3' ORDER BY id",
    "SELECT id FROM t WHERE n = 17",
    "SELECT id FROM t WHERE n IS NULL",
    "SELECT id FROM t WHERE n IS NOT NULL AND id > 20 ORDER BY id",
    "SELECT id FROM t WHERE x > 100",
    "SELECT id FROM t WHERE x < -100 OR id = 1 ORDER BY id",
    "SELECT id FROM t WHERE CAST(at AS TIME) > TIME '20:00' ORDER BY id",
    "SELECT min(n), max(n), count(n), min(grade), max(grade), max(x), count(*) FROM t",
    "SELECT max(n) FROM t",
    "SELECT id FROM t ORDER BY n NULLS FIRST LIMIT 1",
    "SELECT id FROM t ORDER BY x LIMIT 1",
    "SELECT id FROM t ORDER BY x DESC LIMIT 1",
    "SELECT id FROM t ORDER BY CAST(at AS TIME) DESC, id DESC LIMIT 2",
    "SELECT id FROM (VALUES (17), (18)) v(k) JOIN t ON k = n ORDER BY id",
];

/// Returns a file of [`ROWS`] with four row groups of two pages, in which `change` has been applied
/// to what the footer says of `n`.
async fn file(change: impl Fn(&Statistics) -> Statistics) -> Vec<u8> {
    let file = encode(&run(&session(1), ROWS).await[0], layout(10, 5));
    with_footer(file, |chunk: ColumnChunkMetaDataBuilder| {
        let chunk = chunk.build().unwrap();
        let changed =
            (chunk.column_descr().name() == "n").then(|| change(chunk.statistics().unwrap()));
        match changed {
            Some(statistics) => chunk.into_builder().set_statistics(statistics),
            None => chunk.into_builder(),
        }
    })
}

/// Returns files of [`ROWS`]: a sound one, one without counts of NULLs, and one with crossed
/// bounds.
async fn files() -> [Vec<u8>; 3] {
    let bounds = |stored: &Statistics| match stored {
        Statistics::Int64(of) => (of.min_opt().copied(), of.max_opt().copied()),
        other => panic!("{other}"),
    };
    [
        file(Statistics::clone).await,
        file(|s| Statistics::int64(bounds(s).0, bounds(s).1, None, None, false)).await,
        file(|s| Statistics::int64(bounds(s).1, bounds(s).0, None, s.null_count_opt(), false))
            .await,
    ]
}

/// Checks that each of [`QUERIES`], as `wrap` makes it, gives what it gives on rows in memory.
async fn assert_as_in_memory(context: &SessionContext, wrap: impl Fn(&str) -> String) {
    let oracle = session(1);
    run(&oracle, &format!("CREATE TABLE t AS {ROWS}")).await;
    for sql in QUERIES.map(wrap) {
        assert_eq!(
            text(context, &sql).await,
            text(&oracle, &sql).await,
            "{sql}"
        );
    }
}

/// A session in which a query reads one row group after the other, so that its dynamic filter is
/// set when the later ones are pruned.
#[cfg(feature = "tables")]
fn with_paths() -> SessionContext {
    use datafusion_skyline::WithTables;

    session(1).with_tables(Default::default())
}

#[cfg(feature = "tables")]
#[tokio::test]
async fn plain_sql_on_paths_and_declared_tables_gives_the_rows_of_memory() {
    let folder = tempfile::tempdir().unwrap();
    let (root, path) = (folder.path().display(), folder.path().join("t.parquet"));
    let columns = "id BIGINT, n BIGINT, grade VARCHAR, x DOUBLE, at TIMESTAMP";
    for file in files().await {
        save(&path, file);
        for table in [
            format!("VIEW t AS SELECT * FROM '{root}/t.parquet'"),
            format!("EXTERNAL TABLE t STORED AS PARQUET LOCATION '{root}/t.parquet'"),
            format!("EXTERNAL TABLE t ({columns}) STORED AS PARQUET LOCATION '{root}/'"),
        ] {
            let context = with_paths();
            run(&context, &format!("CREATE {table}")).await;
            assert_as_in_memory(&context, str::to_owned).await;
            run(
                &context,
                "SET datafusion.execution.parquet.pushdown_filters = true",
            )
            .await;
            assert_as_in_memory(&context, str::to_owned).await;
        }
    }
}

#[cfg(feature = "tables")]
#[tokio::test]
async fn true_bounds_still_skip_row_groups() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.parquet");
    let [sound, uncounted, _] = files().await;
    for file in [sound, uncounted] {
        save(&path, file);
        for filter in ["n = 17", "x BETWEEN 16 AND 18", "x > 0 AND id = 17"] {
            let sql = format!(
                "EXPLAIN ANALYZE SELECT id FROM '{}' WHERE {filter}",
                path.display()
            );
            let plan = text(&with_paths(), &sql).await;
            assert_contains(plan, "row_groups_pruned_statistics=4 total → 1 matched");
        }
    }
}

#[tokio::test]
async fn the_scans_that_a_skyline_leaves_to_datafusion_are_checked() {
    for file in files().await {
        let context = session(1);
        let _folder = register(&context, &file).await;
        let first = |sql: &str| match sql.starts_with("SELECT id") {
            true => format!("(SELECT sum(id) FROM ({sql}))"),
            false => "(SELECT max(n) FROM t)".into(),
        };
        assert_as_in_memory(&context, |sql| {
            let rows = format!("SELECT value + {} AS v FROM range(3)", first(sql));
            format!("SELECT v FROM ({rows}) SKYLINE OF v")
        })
        .await;
        assert_as_in_memory(&context, |sql| {
            let rows = format!("SELECT value + {} AS v FROM range(1)", first(sql));
            format!("SELECT v, skyline_rank(v, 'min') OVER () AS layer FROM ({rows})")
        })
        .await;
    }
}

#[tokio::test]
async fn an_embedders_table_is_left_alone_without_a_skyline() {
    let (plugin, stock) = (session(1), SessionContext::new());
    let [.., crossed] = files().await;
    let _folders = (
        register(&plugin, &crossed).await,
        register(&stock, &crossed).await,
    );
    for sql in [
        "SELECT id FROM t WHERE n = 17",
        "SELECT id FROM t WHERE x > 100",
    ] {
        let expected = stock.sql(sql).await.unwrap().collect().await.unwrap();
        assert_eq!(ids(&plugin, sql).await, first_column(&expected), "{sql}");
    }
}
