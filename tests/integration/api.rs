//! The Rust interface.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::ScalarValue;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::*;
use datafusion_skyline::*;

use crate::support::{encode, *};

fn two() -> Criteria {
    Criteria::new().min(col("a")).min(col("b"))
}

#[tokio::test]
async fn a_dataframe_has_all_three_forms() {
    let options = SkylineOptions::default()
        .with_seed(5)
        .with_sampling(Sampling::Rows);
    let builder = SessionStateBuilder::new_with_default_features();
    let builder = builder.with_config(SessionConfig::new().with_option_extension(options));
    let context = SessionContext::from(builder.with_skyline().build());
    let points = points::uniform(20_000, 1);
    let frame = context.read_batch(points::table(&points)).unwrap();
    let ids = async |frame: datafusion::common::Result<DataFrame>| {
        first_column(&frame.unwrap().collect().await.unwrap())
    };

    assert_eq!(
        ids(frame.clone().skyline(two())).await,
        points::front(&points, 2)
    );
    let approximate = ids(frame.clone().approx_skyline(0.1, 0.05, two())).await;
    assert!(points::error(&approximate, &points, &points, 2) <= 0.1);
    assert_eq!(ids(frame.clone().sample_skyline(1, two())).await.len(), 1);
    let grouped = Criteria::new()
        .max(col("id"))
        .diff(col("id") % lit(2))
        .distinct();
    assert_eq!(ids(frame.clone().skyline(grouped)).await, [19_998, 19_999]);

    let reports = context.take_skyline_reports();
    let methods: Vec<_> = reports
        .iter()
        .map(|report| (report.method, report.seed))
        .collect();
    let expected = [
        (Method::Exact, None),
        (Method::Rows, Some(5)),
        (Method::Baseline, Some(5)),
        (Method::Exact, None),
    ];
    assert_eq!(methods, expected);
    assert_eq!(reports[0].to_string(), "Exact skyline. Read 20,000 rows.");
    assert_contains(
        &reports[1],
        "with 95% confidence it covers all but at most 10% of the rows",
    );

    assert_contains(
        frame.clone().skyline(Criteria::new()).unwrap_err(),
        "at least one criterion",
    );
    assert_contains(
        frame
            .skyline(Criteria::new().min(col("prise")))
            .unwrap_err(),
        "prise",
    );
}

#[tokio::test]
async fn only_an_approximate_dataframe_takes_a_guarantee_per_group() {
    let (context, points) = (session(2), points::uniform(20_000, 1));
    let frame = context.read_batch(points::table(&points)).unwrap();
    run(&context, "SET skyline.seed = 1").await;
    // The last row is a group of its own, which a sample of the whole table would seldom find.
    let criteria = two().diff(col("id").eq(lit(19_999_i64))).per_group();

    let timed = criteria.clone().within(Duration::from_secs(600));
    for criteria in [criteria.clone(), timed] {
        let answer = frame.clone().approx_skyline(0.1, 0.05, criteria).unwrap();
        assert_contains(
            answer.logical_plan().display_indent().to_string(),
            "Float64(0.05) per group",
        );
        let mut ids = first_column(&answer.collect().await.unwrap());
        assert!(ids.contains(&19_999));
        ids.retain(|&id| id != 19_999);
        assert!(points::error(&ids, &points, &points[..19_999], 2) <= 0.1);
        assert!(context.take_skyline_reports()[0].per_group);
    }

    for refused in [
        frame.clone().skyline(criteria.clone()),
        frame.sample_skyline(10, criteria),
    ] {
        assert_contains(
            refused.unwrap_err(),
            "only a skyline with epsilon and delta takes a guarantee per group",
        );
    }
}

#[tokio::test]
async fn stock_sql_reaches_the_operator_and_takes_parameters() {
    let (context, points) = (session(2), points::uniform(20_000, 1));
    let _folder = register(&context, &encode(&points::table(&points), layout(5000, 50))).await;
    let window = "SELECT id FROM t QUALIFY approx_skyline($1, $2, a, 'min', b, 'min') OVER ()";
    let clause = "SELECT id FROM t APPROX SKYLINE $1 $2 OF a, b";
    run(&context, "SET skyline.seed = 1").await;
    let mut answers = Vec::new();
    for frame in [
        context.sql(window).await,
        context.sql_with_skyline(clause).await,
    ] {
        let bound = frame
            .unwrap()
            .with_param_values(vec![ScalarValue::from(0.1), 0.05.into()])
            .unwrap();
        answers.push(first_column(&bound.collect().await.unwrap()));
        let report = context.take_skyline_reports().remove(0);
        assert_eq!(
            (report.method, report.epsilon, report.delta),
            (Method::Blocks, Some(0.1), Some(0.05))
        );
    }
    assert_eq!(answers[0], answers[1]);
    let analyzed = text(
        &context,
        "EXPLAIN ANALYZE SELECT id FROM t APPROX SKYLINE 0.1 0.05 OF a, b",
    )
    .await;
    for part in [
        r#"report={"method":"blocks""#,
        "output_rows=",
        "bytes_read=",
    ] {
        assert_contains(&analyzed, part);
    }
}

#[tokio::test]
async fn the_planner_works_inside_another_query_planner() {
    let (context, points) = (SessionContext::new(), points::uniform(500, 1));
    let frame = context
        .read_batch(points::table(&points))
        .unwrap()
        .skyline(two())
        .unwrap();
    let planner =
        DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(SkylinePlanner::default())]);
    let plan = planner
        .create_physical_plan(&frame.into_optimized_plan().unwrap(), &context.state())
        .await;
    let batches = datafusion::physical_plan::collect(plan.unwrap(), context.task_ctx())
        .await
        .unwrap();
    assert_eq!(first_column(&batches), points::front(&points, 2));
}

#[tokio::test]
async fn installing_keeps_the_tables_of_a_session() {
    let context = SessionContext::new();
    context
        .register_batch("t", points::table(&[[1.0; 3], [0.0; 3]]))
        .unwrap();
    assert_eq!(
        ids(
            &context.with_skyline().with_skyline(),
            "SELECT id FROM t SKYLINE OF a"
        )
        .await,
        [1]
    );
}
