//! The measures of a front: their plans, memory, cancellation and warnings. `tests/slt/measures.slt`
//! has their values, and `tests/python/test_sql_measures.py` compares those with moocore's.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::DataFusionError;
use datafusion::execution::FunctionRegistry;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_skyline::SkylineContextExt;

use crate::support::*;
use crate::windows::limited;

/// Rows with many ties, some missing values, and groups that have both zeros.
const TABLE: &str = "CREATE TABLE t AS SELECT value AS id, value * 7919 % 211 * 0.1 AS a, \
    nullif(value * 104729 % 199, 3) AS b, value * 31 % 97 AS c, \
    CASE value % 4 WHEN 0 THEN 0.0 WHEN 1 THEN -0.0 WHEN 2 THEN 1.0 END AS g FROM range(3000)";

const WINDOW_CALLS: [&str; 8] = [
    "skyline(a, 'min', b, 'max')",
    "approx_skyline(0.1, 0.1, a, 'min', b, 'max')",
    "skyline_rank(a, 'min', b, 'max')",
    "hypervolume_contribution(a, 'min', 30, b, 'max', 0, c, 'min', 100)",
    "crowding_distance(a, b)",
    "knee_score(a, 'min', b, 'max', c, 'min')",
    "skyline_gap(a, 'min', 0.3, b, 'max', 7)",
    "beaten_by(id, a, 'min', b, 'max', c, 'min')",
];

async fn with_table(context: SessionContext, batch_size: usize) -> SessionContext {
    let setting = format!("SET datafusion.execution.batch_size = {batch_size}");
    run(&context, &setting).await;
    run(&context, TABLE).await;
    context
}

/// Returns a session that has the functions, but none of the plugin's rules or planners.
fn plain_session() -> SessionContext {
    let (ours, config) = (session(1), SessionConfig::new().with_target_partitions(2));
    let plain = SessionContext::new_with_config(config);
    for name in WINDOW_CALLS.map(|call| call.split('(').next().unwrap()) {
        plain.register_udwf(ours.udwf(name).unwrap().as_ref().clone());
    }
    plain.register_udaf(ours.udaf("hypervolume").unwrap().as_ref().clone());
    plain
}

#[tokio::test(flavor = "multi_thread")]
async fn values_depend_on_neither_order_nor_partitions_nor_the_plugins_rules() {
    let one = with_table(session(1), 8192).await;
    let others = [
        with_table(session(4), 100).await,
        with_table(plain_session(), 100).await,
    ];
    let mut queries = Vec::new();
    for window in ["", "PARTITION BY id % 5"] {
        let calls = WINDOW_CALLS.map(|call| format!("{call} OVER ({window})"));
        queries.push(format!(
            "SELECT id, {} FROM t ORDER BY id",
            calls.join(", ")
        ));
    }
    let volume = "hypervolume(a, 'min', 30, b, 'max', 0, c, 'min', 100)";
    queries.push(format!("SELECT {volume} FROM t"));
    queries.push(format!(
        "SELECT id % 5 AS k, {volume} FROM t GROUP BY k ORDER BY k"
    ));
    for sql in queries {
        let expected = text(&one, &sql).await;
        let reversed = sql.replace("FROM t", "FROM (SELECT * FROM t ORDER BY -id LIMIT 9999) t");
        for context in &others {
            assert_eq!(text(context, &sql).await, expected, "{sql}");
            assert_eq!(text(context, &reversed).await, expected, "{sql}");
        }
    }
}

#[tokio::test]
async fn a_filter_on_the_gap_gets_a_band_and_the_same_rows() {
    let ours = with_table(session(3), 100).await;
    let plain = with_table(plain_session(), 8192).await;
    for window in ["", "PARTITION BY g", "PARTITION BY id % 3, c > 50"] {
        for test in [
            "gap <= 1",
            "gap < 2.5 AND c > 9",
            "gap = 0",
            "gap BETWEEN 1 AND 3",
        ] {
            let sql = format!(
                "SELECT id, count(*) OVER () AS n, skyline_gap(a, 'min', 0.3, b + c, 'max', 7) \
                 OVER ({window}) AS gap FROM t QUALIFY {test} ORDER BY id"
            );
            assert_eq!(text(&ours, &sql).await, text(&plain, &sql).await, "{sql}");
            let plan = text(&ours, &format!("EXPLAIN {sql}")).await;
            assert_eq!(plan.matches("SkylineBandExec").count(), 1, "{plan}");
        }
    }
}

#[tokio::test]
async fn a_band_and_a_volume_hold_few_rows_and_the_others_are_refused() {
    let context = limited(12 << 20);
    let rows = "(SELECT value, value * 7919 % 1000003 AS a, value * 104729 % 999983 AS b \
        FROM range(1000000))";
    let gap = "skyline_gap(a, 'min', 10, b, 'min', 10) OVER ()";
    let band = format!("SELECT value FROM {rows} WHERE value > 0 QUALIFY {gap} <= 1");
    assert!((2..1000).contains(&ids(&context, &band).await.len()));
    let volume = "hypervolume(a, 'min', 2e6, b, 'min', 2e6)";
    assert_contains(
        text(&context, &format!("SELECT {volume} FROM {rows}")).await,
        "4000000000000",
    );

    for sql in [
        format!("SELECT {gap} FROM {rows}"),
        format!("SELECT value FROM {rows} QUALIFY {gap} <= 1e9"),
        format!("SELECT {volume} FROM (SELECT value a, -value b FROM range(1900000))"),
    ] {
        let error = try_run(&context, &sql).await.unwrap_err();
        let is_refused = matches!(error.find_root(), DataFusionError::ResourcesExhausted(_));
        assert!(is_refused, "{error}");
    }
}

/// The runtime has one worker, which the volume must leave to other queries.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_volume_of_many_criteria_blocks_no_other_query_and_stops_when_it_is_dropped() {
    let context = session(2);
    let pool = Arc::clone(&context.runtime_env().memory_pool);
    let until = async |is_so: &dyn Fn(usize) -> bool| {
        for _ in 0..6000 {
            if is_so(pool.reserved()) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("{} bytes stay reserved", pool.reserved());
    };
    let criteria = ["random(), 'min', 2"; 16].join(", ");
    for call in [
        format!("hypervolume({criteria})"),
        format!("hypervolume({criteria}) OVER ()"),
        format!("hypervolume_contribution({criteria}) OVER ()"),
    ] {
        let sql = format!("SELECT {call} FROM range(2000)");
        let volume = tokio::spawn(context.sql(&sql).await.unwrap().collect());
        until(&|bytes| bytes > 2_000_000).await;
        let other = tokio::spawn(context.sql("SELECT 1").await.unwrap().collect());
        assert_eq!(first_column(&other.await.unwrap().unwrap()), [1]);
        assert!(!volume.is_finished());
        volume.abort();
        until(&|bytes| bytes == 0).await;
    }
}

#[tokio::test]
async fn only_a_reference_that_no_row_of_any_group_reaches_gets_a_warning() {
    let context = with_table(session(4), 100).await;
    for form in [
        "hypervolume(ARGUMENTS) FROM t",
        "hypervolume(ARGUMENTS) FROM t GROUP BY c",
        "hypervolume(ARGUMENTS) OVER (ORDER BY id) FROM t",
        "hypervolume_contribution(ARGUMENTS) OVER (PARTITION BY c) FROM t",
    ] {
        let reports = async |arguments: &str| {
            let sql = format!("SELECT {}", form.replace("ARGUMENTS", arguments));
            run(&context, &sql).await;
            context.take_skyline_reports()
        };
        assert!(reports("id, 'min', 1").await.is_empty(), "{form}");
        assert!(
            reports("nullif(id, id), 'min', 1").await.is_empty(),
            "{form}"
        );
        let [report] = reports("id, 'max', 5000").await.try_into().unwrap();
        assert_eq!(report.rows_read, 3000);
        assert_contains(
            report.warning.unwrap(),
            "(id, 'max', 5000). The reference must",
        );
    }
}
