//! Memory, limits and cancellation.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datafusion::common::DataFusionError;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryPool, PeakRecordingPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_skyline::{SkylineContextExt, WithSkyline};
use futures::StreamExt;

use crate::support::*;

fn limited(bytes: usize) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_limit(bytes, 1.0)
        .build_arc()
        .unwrap();
    SessionContext::new_with_config_rt(SessionConfig::new().with_target_partitions(2), runtime)
        .with_skyline()
}

/// Each row dominates all before it: 12 MB, of which one row is the answer.
async fn worst_first(context: &SessionContext) -> tempfile::TempDir {
    let points: Vec<_> = (0..400_000).map(|row| [-f64::from(row); 3]).collect();
    register(
        context,
        &encode(&points::table(&points), layout(100_000, 8192)),
    )
    .await
}

#[tokio::test]
async fn a_table_larger_than_the_limit_works_when_sorted_worst_first() {
    let context = limited(2 << 20);
    let _folder = worst_first(&context).await;
    for input in ["t", "(SELECT * FROM t LIMIT 999999)"] {
        assert_eq!(
            ids(
                &context,
                &format!("SELECT * FROM {input} SKYLINE OF a + 1, b, c")
            )
            .await,
            [399_999]
        );
        let layers = format!(
            "SELECT * FROM {input} QUALIFY skyline_rank(a + 1, 'min', b, 'min') OVER () <= 3"
        );
        assert_eq!(ids(&context, &layers).await, [399_997, 399_998, 399_999]);
    }
    assert_eq!(context.runtime_env().memory_pool.reserved(), 0);
}

#[tokio::test]
async fn a_skyline_that_cannot_fit_says_what_to_do() {
    let context = limited(2 << 20);
    let _folder = worst_first(&context).await;
    for clause in [
        "t SKYLINE",
        "(SELECT * FROM t LIMIT 999999) SKYLINE",
        "t APPROX SKYLINE SAMPLE 300000 ROWS",
    ] {
        let error = try_run(&context, &format!("SELECT * FROM {clause} OF a MIN, b MAX"))
            .await
            .unwrap_err();
        assert!(
            matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)),
            "{error:?}"
        );
        assert_contains(error, "APPROX SKYLINE");
    }
}

#[tokio::test]
async fn many_groups_each_keep_their_best_row() {
    let sql = "SELECT value FROM range(200000) SKYLINE OF value MAX, 'g' || (value % 100000) DIFF";
    assert_eq!(
        ids(&session(2), sql).await,
        Vec::from_iter(100_000..200_000)
    );
}

#[tokio::test]
async fn criteria_are_limited_to_128() {
    let context = session(1);
    let sql = |count: usize| {
        let criteria: Vec<_> = (0..count).map(|k| format!("value + {k}")).collect();
        format!(
            "SELECT value FROM range(5) SKYLINE OF {}",
            criteria.join(", ")
        )
    };
    assert_eq!(ids(&context, &sql(128)).await, [0]);
    assert_contains(
        try_run(&context, &sql(129)).await.unwrap_err(),
        "at most 128 criteria",
    );
}

async fn until(what: &str, mut is_so: impl FnMut() -> bool) {
    for _ in 0..6000 {
        if is_so() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("never: {what}");
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_the_stream_drops_the_reads() {
    let context = session(2);
    let file = encode(
        &points::table(&points::uniform(20_000, 1)),
        layout(1000, 100),
    );
    let store = store::Counting::table(&context, [file]).await;
    for clause in ["SKYLINE", "APPROX SKYLINE 0.2 0.1"] {
        let frame = context
            .sql_with_skyline(&format!("SELECT id FROM t {clause} OF a, b"))
            .await
            .unwrap();
        let mut stream = frame.execute_stream().await.unwrap();
        store.is_stalled.store(true, SeqCst);
        tokio::select! {
            _ = stream.next() => panic!("an answer without reads"),
            () = until("a read starts", || store.waiting.load(SeqCst) > 0) => drop(stream),
        }
        until("the reads end", || store.waiting.load(SeqCst) == 0).await;
    }
}

#[tokio::test]
async fn pages_are_reserved_while_they_are_read() {
    let file = encode(
        &points::table(&points::uniform(100_000, 1)),
        layout(100_000, 50_000),
    );
    let pool = Arc::new(PeakRecordingPool::new(Arc::new(GreedyMemoryPool::new(
        1 << 30,
    ))));
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(pool.clone());
    let config = SessionConfig::new().with_batch_size(256);
    let context =
        SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap()).with_skyline();
    store::Counting::table(&context, [file]).await;
    assert!(
        !ids(&context, "SELECT id FROM t SKYLINE OF a, b")
            .await
            .is_empty()
    );
    assert!(pool.peak_reserved() >= 2 * 8 * 100_000);
    assert_eq!(pool.reserved(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_the_stream_stops_a_computation_that_would_never_end() {
    let context = session(2);
    let pool = Arc::clone(&context.runtime_env().memory_pool);
    let sql = "SELECT value FROM range(1000000000000) SKYLINE OF value MIN, value MAX, value % 7";
    let mut stream = context
        .sql_with_skyline(sql)
        .await
        .unwrap()
        .execute_stream()
        .await
        .unwrap();
    tokio::select! {
        _ = stream.next() => panic!("an answer"),
        () = until("the skyline grows", || pool.reserved() > 10 << 20) => drop(stream),
    }
    until("its memory is freed", || pool.reserved() == 0).await;
}

#[tokio::test]
async fn a_sample_of_most_of_the_table_gives_way_to_a_scan_before_it_is_held() {
    let context = limited(2 << 20);
    let _folder = worst_first(&context).await;
    for sampling in ["rows", "shuffled"] {
        run(&context, &format!("SET skyline.sampling = '{sampling}'")).await;
        let sql = "SELECT * FROM t APPROX SKYLINE 0.0003 0.05 OF a + 1, b, c";
        assert_eq!(ids(&context, sql).await, [399_999]);
    }
}
