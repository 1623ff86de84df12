//! What sqllogictest files cannot show of the statements around the clause.

use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use datafusion_skyline::SkylineContextExt;

use crate::support::*;

const PRUNE: &str = "DELETE FROM u WHERE id NOT IN (SELECT id FROM u SKYLINE OF a, b)";

/// The table `u` has many batches in several partitions.
async fn with_points(points: &[[f64; 3]]) -> SessionContext {
    let context = session(4);
    context.register_batch("t", points::table(points)).unwrap();
    run(&context, "SET datafusion.execution.batch_size = 500").await;
    run(
        &context,
        "CREATE TABLE u AS SELECT * FROM t WHERE a + b >= 0",
    )
    .await;
    context
}

#[tokio::test]
async fn update_and_delete_agree_with_brute_force() {
    let points = points::uniform(20_000, 1);
    let (context, front) = (with_points(&points).await, points::front(&points, 2));
    let mark = "UPDATE u SET c = -id - 1 WHERE id IN (SELECT id FROM u SKYLINE OF a, b)";
    run(&context, mark).await;
    assert_eq!(
        ids(&context, "SELECT id FROM u WHERE c = -id - 1").await,
        front
    );
    run(&context, PRUNE).await;
    assert_eq!(ids(&context, "SELECT id FROM u").await, front);
}

#[tokio::test]
async fn a_change_that_another_overtakes_changes_nothing() {
    let context = with_points(&points::uniform(2000, 1)).await;
    let frame = context.sql_with_skyline(PRUNE).await.unwrap();
    let plan = frame.create_physical_plan().await.unwrap();
    run(&context, "UPDATE u SET c = 2 WHERE id < 1000").await;
    let refusal = collect(plan, context.task_ctx()).await.unwrap_err();
    assert_contains(refusal, "changed nothing");
    assert_eq!(ids(&context, "SELECT count(*) FROM u").await, [2000]);
}

#[tokio::test]
async fn each_execution_draws_a_shared_sample_anew() {
    let context = with_points(&points::uniform(20_000, 1)).await;
    let sql = "WITH s AS (SELECT id FROM u APPROX SKYLINE SAMPLE 9 ROWS OF id DIFF)
               SELECT id FROM s JOIN s AS again USING (id)";
    run(&context, &format!("PREPARE twice AS {sql}")).await;
    context.take_skyline_reports();
    let (first, _) = reported(&context, "EXECUTE twice").await;
    let (second, _) = reported(&context, "EXECUTE twice").await;
    assert_eq!((first.len(), second.len()), (9, 9));
    assert_ne!(first, second);
}

#[cfg(feature = "cli")]
#[test]
fn a_script_is_read_in_the_dialect_that_it_sets() {
    use crate::support::program::{Run, program};

    let from = "FROM (VALUES (1, 'é'), (2, 'b')) t(id, city)";
    let script = format!(
        "SELECT 0 AS id WHERE 'é' = ''; SET datafusion.sql_parser.dialect = 'MySQL'; # it's a comment
         SELECT id {from} SKYLINE OF city = \"b\" MAX; RESET datafusion.sql_parser.dialect;
         SELECT id {from} SKYLINE OF \"id\""
    );
    assert_eq!(program().sql(&script).ids(), [1, 2]);
    let broken = "SET datafusion.sql_parser.dialect = duckdb; SELECT 1 SKYLINE OF a b";
    program().sql(broken).assert_refused("Line: 1, Column: 67");
}
