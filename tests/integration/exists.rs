//! `EXISTS` with inequalities, judged by the same query with `skyline.rewrite_exists` off.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_skyline::{SkylineContextExt, WithSkyline};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::support::*;

const OPERATOR: &str = "DominanceJoinExec";
const TEXTBOOK: &str = "SELECT id FROM t WHERE NOT EXISTS (SELECT 1 FROM t s \
                        WHERE s.a <= t.a AND s.b <= t.b AND (s.a < t.a OR s.b < t.b))";

/// Each Arrow type, with some of its values in SQL.
const TYPES: [(&str, &str); 12] = [
    ("Int8", "-128|-1|0|1|2|127"),
    (
        "Int64",
        "'-9223372036854775808'|'-9223372036854775807'|'0'|'1'|'9223372036854775806'|'9223372036854775807'",
    ),
    (
        "UInt64",
        "'0'|'1'|'9223372036854775807'|'9223372036854775808'|'18446744073709551615'",
    ),
    (
        "Float64",
        "-('NaN'::DOUBLE)|'-inf'::DOUBLE|-1.5|'-0.0'::DOUBLE|0.0|5e-324|'inf'::DOUBLE|'NaN'::DOUBLE",
    ),
    (
        "Float32",
        "-('NaN'::DOUBLE)|-1.5|'-0.0'::DOUBLE|0.0|0.1|'inf'::DOUBLE|'NaN'::DOUBLE",
    ),
    ("Decimal128(9, 2)", "'-0.01'|'0'|'0.01'|'0.02'|'9999999.99'"),
    (
        "Decimal128(38, 0)",
        "'-99999999999999999999999'|'0'|'1'|'99999999999999999999998'|'99999999999999999999999'",
    ),
    ("Utf8", "''|'10'|'9'|'a'|'ab'|'é'"),
    ("Dictionary(Int32, Utf8)", "''|'a'|'ab'|'b'"),
    ("Boolean", "false|true"),
    (
        "Date32",
        "'1969-12-31'|'1970-01-01'|'2024-02-29'|'2024-03-01'",
    ),
    (
        "Timestamp(Microsecond, None)",
        "'1969-12-31T23:59:59'|'2024-01-01T00:00:00'|'2024-01-01T00:00:00.000001'",
    ),
];

/// Makes a table with an `id` and a column `c0`, `c1`, ... of each of `types`, in memory or as
/// Parquet with row groups of 8 rows.
async fn random_table(
    context: &SessionContext,
    name: &str,
    types: &[(&str, &str)],
    rng: &mut Rng,
) -> Option<tempfile::TempDir> {
    let (rows, is_stored) = (rng.random_range(1..40), rng.random_bool(0.6));
    let mut column = |(index, (data_type, values)): (usize, &(&str, &str))| {
        let values = Vec::from_iter(values.split('|').chain(["NULL"]));
        let arms =
            (0..rows).map(|id| format!("WHEN value = {id} THEN {}", values.choose(rng).unwrap()));
        let arms = Vec::from_iter(arms).join(" ");
        format!(
            "arrow_cast(CASE {arms} ELSE {} END, '{data_type}') AS c{index}",
            values[0]
        )
    };
    let columns = Vec::from_iter(types.iter().enumerate().map(&mut column)).join(", ");
    let query = format!("SELECT value AS id, {columns} FROM range({rows})");
    if !is_stored {
        run(context, &format!("CREATE TABLE {name} AS {query}")).await;
        return None;
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("rows.parquet").display().to_string();
    run(
        context,
        &format!("COPY ({query}) TO '{path}' OPTIONS (max_row_group_size 8)"),
    )
    .await;
    (context.register_parquet(name, path, Default::default()))
        .await
        .unwrap();
    Some(folder)
}

/// Returns a condition on `s` and `t` in one of the forms that qualify.
fn random_condition(rng: &mut Rng) -> String {
    let comparison = |rng: &mut Rng, column: usize, operator: &str| match rng.random_bool(0.5) {
        true => format!("s.c{column} {operator} t.c{column}"),
        false => {
            let swapped = operator
                .replace('<', "!")
                .replace('>', "<")
                .replace('!', ">");
            format!("t.c{column} {swapped} s.c{column}")
        }
    };
    let signs =
        Vec::from_iter((0..rng.random_range(1..4)).map(|_| *["<", ">"].choose(rng).unwrap()));
    let is_textbook = rng.random_bool(0.5);
    let (mut all, mut any) = (Vec::new(), Vec::new());
    for (column, sign) in (1..).zip(signs) {
        let equal = if is_textbook || rng.random_bool(0.5) {
            "="
        } else {
            ""
        };
        all.push(comparison(rng, column, &format!("{sign}{equal}")));
        match rng.random_range(0..8) {
            0 => {}
            1 => any.push(format!("s.c{column} <> t.c{column}")),
            2 => any.push(comparison(rng, 0, sign)),
            _ => any.push(comparison(rng, column, sign)),
        }
    }
    all.extend((is_textbook && !any.is_empty()).then(|| format!("({})", any.join(" OR "))));
    match rng.random_range(0..5) {
        0 => all.push("s.c0 = t.c0".into()),
        1 => all.push("(s.c0 IS NOT DISTINCT FROM t.c0)".into()),
        2 => all.push("s.id BETWEEN t.id - 9 AND t.id + 3".into()),
        _ => {}
    }
    all.join(" AND ")
}

/// Returns the ids that `sql` gives, having asserted that it gives the same without the rewrite.
async fn same_without(context: &SessionContext, sql: &str) -> Vec<usize> {
    run(context, "SET skyline.rewrite_exists = false").await;
    let expected = ids(context, sql).await;
    run(context, "RESET skyline.rewrite_exists").await;
    assert_eq!(ids(context, sql).await, expected, "{sql}");
    expected
}

#[tokio::test]
async fn random_conditions_on_random_types_give_the_rows_of_the_plain_join() {
    for seed in 0..30 {
        let (context, rng) = (session(1 + seed % 3), &mut rng(seed as u64));
        let types = [(); 4].map(|()| *TYPES.choose(rng).unwrap());
        let _inner = random_table(&context, "s", &types, rng).await;
        let _outer = random_table(&context, "t", &types, rng).await;
        for test in [
            "EXISTS",
            "NOT EXISTS",
            "id % 4 = 0 OR EXISTS",
            "id > 2 AND NOT EXISTS",
        ] {
            let condition = random_condition(rng);
            let sql = format!("SELECT id FROM t WHERE {test} (SELECT 1 FROM s WHERE {condition})");
            assert_contains(text(&context, &format!("EXPLAIN {sql}")).await, OPERATOR);
            same_without(&context, &sql).await;
        }
        assert!(context.take_skyline_reports().is_empty());
    }
}

#[tokio::test]
async fn the_textbook_query_scans_both_sides_by_itself() {
    let (context, points) = (session(2), points::uniform(800_000, 1));
    let _folder = register(
        &context,
        &encode(&points::table(&points), layout(800_000, 20_000)),
    )
    .await;
    assert_eq!(ids(&context, TEXTBOOK).await, points::front(&points, 2));
    assert_contains(
        text(&context, &format!("EXPLAIN {TEXTBOOK}")).await,
        "outer=(files=1, read=[a, b], read_for_answer=[id])",
    );
}

#[tokio::test]
async fn a_long_front_is_kept_whole_and_in_each_group() {
    let context = session(2);
    let line = (0..150_000).map(|row| [f64::from(row), -f64::from(row), f64::from(row % 3)]);
    let file = encode(&points::table(&Vec::from_iter(line)), layout(50_000, 5000));
    let _folder = register(&context, &file).await;
    assert!(ids(&context, TEXTBOOK).await.into_iter().eq(0..150_000));
    let neighbours = "SELECT id FROM t WHERE EXISTS (SELECT 1 FROM t s \
                      WHERE s.c = t.c AND s.a < t.a AND s.b <= t.b + 3)";
    assert!(ids(&context, neighbours).await.into_iter().eq(3..150_000));
}

#[tokio::test]
async fn many_small_groups_go_to_the_hash_join() {
    let context = session(2);
    run(
        &context,
        "CREATE TABLE t AS SELECT value AS id FROM range(40000)",
    )
    .await;
    for (key, gives_way) in [("id / 2", true), ("id / 100", false)] {
        let sql = format!(
            "SELECT id FROM t WHERE EXISTS (SELECT 1 FROM t s WHERE s.{key} = t.{key} AND s.id < t.id)"
        );
        same_without(&context, &sql).await;
        let plan = text(&context, &format!("EXPLAIN ANALYZE {sql}")).await;
        assert_eq!(plan.contains("gave_way"), gives_way, "{plan}");
    }
}

#[tokio::test]
async fn a_front_that_does_not_fit_gives_way_or_names_the_setting() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(2 << 20, 1.0);
    let config = SessionConfig::new().with_target_partitions(1);
    let context =
        SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap()).with_skyline();
    let sql = |inner: &str| {
        format!(
            "SELECT t.value FROM range(3) t WHERE EXISTS (SELECT 1 FROM {inner} s \
             WHERE s.value BETWEEN t.value - 5 AND t.value - 1)"
        )
    };
    assert_eq!(ids(&context, &sql("range(100000)")).await, [1, 2]);
    let sorted = "(SELECT value FROM range(40000) ORDER BY -value LIMIT 30000)";
    assert_contains(
        refusal(&context, &sql(sorted)).await,
        "SET skyline.rewrite_exists = false",
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_cancelled_query_gives_back_its_memory() {
    let context = session(2);
    let endless = "SELECT 1 FROM range(5) t WHERE EXISTS (SELECT 1 FROM range(1000000000000) s \
                   WHERE s.value % 5000 BETWEEN t.value - 1 AND t.value)";
    let pool = context.runtime_env().memory_pool.clone();
    let reserves = async |is_expected: bool| {
        while (pool.reserved() > 0) != is_expected {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        _ = run(&context, endless) => panic!("the query ended"),
        () = reserves(true) => {}
    }
    let released = tokio::time::timeout(Duration::from_secs(60), reserves(false));
    released.await.unwrap();
}

#[derive(Debug)]
struct OwnPlanner;

#[async_trait]
impl QueryPlanner for OwnPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        (DefaultPhysicalPlanner::default().create_physical_plan(plan, session)).await
    }
}

#[tokio::test]
async fn a_session_with_its_own_planner_keeps_datafusions_join() {
    let builder = SessionStateBuilder::new()
        .with_default_features()
        .with_skyline();
    let context = SessionContext::from(builder.with_query_planner(Arc::new(OwnPlanner)).build());
    let points = points::uniform(300, 2);
    context.register_batch("t", points::table(&points)).unwrap();
    assert_eq!(ids(&context, TEXTBOOK).await, points::front(&points, 2));
}

#[tokio::test]
async fn a_skyline_above_the_join_still_samples_and_reports_once() {
    let (context, points) = (session(2), points::uniform(200_000, 3));
    let _folder = register(
        &context,
        &encode(&points::table(&points), layout(50_000, 250)),
    )
    .await;
    let filtered = |rows: usize| {
        format!(
            "SELECT id FROM t WHERE EXISTS (SELECT 1 FROM range({rows}) s WHERE s.value < t.id - 7)"
        )
    };
    let sampled = format!("{} APPROX SKYLINE 0.1 0.1 OF a, b", filtered(5));
    assert!(!reported(&context, &sampled).await.1.exact);

    let exact = format!("{} SKYLINE OF a, b", filtered(100_000));
    assert_contains(text(&context, &format!("EXPLAIN {exact}")).await, OPERATOR);
    let expected = points::front(&points[8..], 2)
        .into_iter()
        .map(|row| row + 8);
    assert_eq!(reported(&context, &exact).await.0, Vec::from_iter(expected));
}
