//! An answer of wide rows is streamed within the memory limit, or else refused.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_skyline::{SkylineContextExt, WithSkyline};
use futures::TryStreamExt;

use crate::support::*;

const ROWS: usize = 12_000;
const WIDTH: usize = 8000;

/// Returns a row's text. The first rows are narrow, and so mislead a guess at the others.
fn text_of(id: usize) -> String {
    format!("{id:08}").repeat(if id < 3000 { 1 } else { WIDTH / 8 })
}

/// Returns a session of 8 MiB, in which `t` has 72 MB of text in one row group.
async fn with_wide_table() -> (SessionContext, tempfile::TempDir) {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(8 << 20, 1.0);
    let config = SessionConfig::new().with_target_partitions(2);
    let context =
        SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap()).with_skyline();
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..ROWS as i64));
    let texts: ArrayRef = Arc::new(StringArray::from_iter_values((0..ROWS).map(text_of)));
    let rows = RecordBatch::try_from_iter([("id", ids), ("text", texts)]).unwrap();
    let folder = register(&context, &encode(&rows, layout(ROWS, 50))).await;
    (context, folder)
}

fn bytes_read(plan: &dyn ExecutionPlan) -> usize {
    let own = plan.metrics().and_then(|all| all.sum_by_name("bytes_read"));
    let below = plan
        .children()
        .into_iter()
        .map(|child| bytes_read(child.as_ref()));
    own.map_or(0, |bytes| bytes.as_usize()) + below.sum::<usize>()
}

#[tokio::test]
async fn late_columns_come_in_small_parts_with_their_own_rows() {
    let (context, _folder) = with_wide_table().await;
    let all = Vec::from_iter(0..ROWS);
    let doubled = Vec::from_iter((0..ROWS).step_by(3).flat_map(|id| [id, id]));
    for (input, expected) in [
        ("t SKYLINE", &all),
        ("t APPROX SKYLINE 0.01 0.05", &all),
        (
            "t JOIN (VALUES (0), (0)) ON id % 3 = column1 SKYLINE",
            &doubled,
        ),
    ] {
        let sql = format!("SELECT id, text FROM {input} OF id, -id");
        let frame = context.sql_with_skyline(&sql).await.unwrap();
        let (mut stream, mut found) = (frame.execute_stream().await.unwrap(), Vec::new());
        while let Some(batch) = stream.try_next().await.unwrap() {
            assert!(batch.get_array_memory_size() < 24 << 20, "{sql}");
            let ids = batch.column(0).as_primitive::<Int64Type>().values();
            let texts = cast(batch.column(1), &DataType::Utf8).unwrap();
            for (&id, text) in ids.iter().zip(texts.as_string::<i32>()) {
                assert!(text == Some(&text_of(id as usize)), "row {id} of {sql}");
                found.push(id as usize);
            }
        }
        found.sort_unstable();
        assert!(found == *expected, "{sql}");
    }
}

#[tokio::test]
async fn late_columns_are_not_read_far_ahead_of_the_consumer() {
    let (context, _folder) = with_wide_table().await;
    let sql = "SELECT * FROM t WHERE id >= 3000 SKYLINE OF id, -id";
    let frame = context.sql_with_skyline(sql).await.unwrap();
    let plan = frame.create_physical_plan().await.unwrap();
    let mut stream = execute_stream(plan.clone(), context.task_ctx()).unwrap();
    stream.try_next().await.unwrap().unwrap();
    for _ in 0..100 {
        tokio::task::yield_now().await;
    }
    assert!((1..32 << 20).contains(&bytes_read(plan.as_ref())));
}

#[tokio::test]
async fn wide_rows_that_must_be_held_are_refused() {
    let (context, _folder) = with_wide_table().await;
    for form in ["SKYLINE", "APPROX SKYLINE SAMPLE 9000 ROWS"] {
        let sql = format!("SELECT * FROM t WHERE random() < 2 {form} OF id, -id");
        assert_contains(refusal(&context, &sql).await, "does not fit in memory");
    }
}
