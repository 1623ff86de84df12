//! The window functions where every row gets a value: their memory, and their cancellation.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::DataFusionError;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_skyline::WithSkyline;

use crate::support::*;

pub fn limited(bytes: usize) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0);
    let config = SessionConfig::new().with_target_partitions(2);
    SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap()).with_skyline()
}

#[tokio::test]
async fn groups_and_other_functions_of_one_window_agree_with_plain_sql() {
    let context = session(3);
    let rows = "SELECT value AS id, value * 7 % 31 AS a, value * 11 % 17 AS b, \
        nullif(value % 5, 0) AS g FROM range(300)";
    run(&context, "SET datafusion.execution.batch_size = 16").await;
    run(&context, &format!("CREATE TABLE t AS {rows}")).await;
    let window = "SELECT id, skyline(a, 'min', b, 'min') OVER w AS best, count(*) OVER w AS n, \
        skyline_rank(a, 'max') OVER w AS layer FROM t WINDOW w AS (PARTITION BY g) ORDER BY id";
    let plain = "SELECT t.id, NOT bool_or(o.a <= t.a AND o.b <= t.b AND o.a + o.b < t.a + t.b) AS best, \
        count(*) AS n, count(DISTINCT CASE WHEN o.a >= t.a THEN o.a END) AS layer \
        FROM t JOIN t o ON (o.g IS NOT DISTINCT FROM t.g) GROUP BY t.id ORDER BY id";
    assert_eq!(text(&context, window).await, text(&context, plain).await);
    assert_contains(
        text(&context, &format!("EXPLAIN {window}")).await,
        "SkylineWindowExec",
    );
}

#[tokio::test]
async fn rows_and_ranking_count_against_the_memory_limit() {
    let context = limited(2 << 20);
    let sql = |function: &str, rows: usize| {
        format!("SELECT value, {function}(value, 'min', -value, 'min') OVER () FROM range({rows})")
    };
    for function in ["skyline", "skyline_rank"] {
        assert_eq!(ids(&context, &sql(function, 5000)).await.len(), 5000);
        // In the first case the rows fit, but their keys do not.
        for rows in [50_000, 1 << 40] {
            let error = try_run(&context, &sql(function, rows)).await.unwrap_err();
            let is_refused = matches!(error.find_root(), DataFusionError::ResourcesExhausted(_));
            assert!(is_refused, "{error}");
        }
    }
    assert_eq!(context.runtime_env().memory_pool.reserved(), 0);
}

/// The runtime has one worker, which the ranking must leave to other queries.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_long_ranking_blocks_no_other_query_and_stops_when_it_is_dropped() {
    const ROWS: usize = 200_000;
    let context = session(1);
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
    // Rows with so many independent criteria take many minutes to rank.
    let criteria = ["random(), 'min'"; 16].join(", ");
    let sql = format!("SELECT skyline_rank({criteria}) OVER () FROM range({ROWS})");
    let frame = context.sql(&sql).await.unwrap();
    let ranking = tokio::spawn(frame.collect());
    until(&|bytes| bytes > 300 * ROWS).await;

    let other = tokio::spawn(context.sql("SELECT 1").await.unwrap().collect());
    assert_eq!(first_column(&other.await.unwrap().unwrap()), [1]);
    assert!(!ranking.is_finished());
    ranking.abort();
    until(&|bytes| bytes == 0).await;
}
