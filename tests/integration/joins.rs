//! Skylines through joins, subqueries and unions, and under selective filters.
//!
//! The oracles are a join by brute force, and DataFusion's own join with `NOT EXISTS`.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, JoinType};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext, col, lit};
use datafusion_skyline::{Criteria, Method, SkylineContextExt, SkylineDataFrameExt, WithSkyline};
use object_store::ObjectStoreExt;
use rand::RngExt;

use crate::support::points::{self, Point};
use crate::support::store::Counting;
use crate::support::*;

const APPROX: &str = "APPROX SKYLINE 0.1 0.05";
/// Selects the number of each joined row, as [`Joined::pairs`] has it.
const PAIRS: &str = "SELECT id * 1000 + partner FROM t JOIN s USING (k)";

fn integers(values: impl IntoIterator<Item = usize>) -> ArrayRef {
    let values = values.into_iter().map(|value| value as i64);
    Arc::new(Int64Array::from_iter_values(values))
}

/// Returns the table of `points` with one more column.
pub fn with_column(points: &[Point], name: &str, values: ArrayRef) -> RecordBatch {
    let (schema, columns, _) = points::table(points).into_parts();
    let names = schema.fields().iter().map(|field| field.name().as_str());
    RecordBatch::try_from_iter(names.zip(columns).chain([(name, values)])).unwrap()
}

/// Returns the skyline of some of the points, on `a` and `b`.
pub fn front_of(ids: &[usize], points: &[Point]) -> Vec<usize> {
    let front = points::front(&Vec::from_iter(ids.iter().map(|&id| points[id])), 2);
    front.into_iter().map(|row| ids[row]).collect()
}

/// The rows of a large table `t(id, a, b, c, k)` and a small side `s(partner, k, w)`.
struct Star {
    points: Vec<Point>,
    keys: Vec<usize>,
    side: Vec<(usize, f64)>,
    page_rows: usize,
}

impl Star {
    /// Keys 0 to 9 have two partners, 10 to 19 have one, and 20 and 21 have none.
    fn mixed(rows: usize) -> Self {
        let mut rng = rng(2);
        Self {
            points: points::uniform(rows, 1),
            keys: (0..rows).map(|_| rng.random_range(0..22)).collect(),
            side: (0..30).map(|row| (row % 20, rng.random())).collect(),
            page_rows: 40,
        }
    }

    /// One page in 100 is unlike the rest, and its rows have 12 partners where others have one. So
    /// it gives just over 10% of the joined rows, and a sample sized for `t` alone mostly misses it.
    fn hostile() -> Self {
        let (rows, page_rows) = (60_000, 20);
        let is_rare = |row: usize| row / page_rows % 100 == 50;
        let mut points = points::uniform(rows, 1);
        for row in (0..rows).filter(|&row| is_rare(row)) {
            points[row] = [points[row][0] - 2.0, points[row][1] + 2.0, 0.0];
        }
        let key = |row| if is_rare(row) { 5 } else { row % 5 };
        let partner = |row: usize| (row.min(5), (row % 2) as f64);
        Self {
            points,
            keys: (0..rows).map(key).collect(),
            side: (0..17).map(partner).collect(),
            page_rows,
        }
    }

    /// Stores both tables as Parquet.
    async fn register(&self, context: &SessionContext) -> Arc<Counting> {
        let table = with_column(&self.points, "k", integers(self.keys.iter().copied()));
        let store = Counting::table(context, [encode(&table, layout(5000, self.page_rows))]).await;
        let weights = Float64Array::from_iter_values(self.side.iter().map(|row| row.1));
        let side = RecordBatch::try_from_iter([
            ("partner", integers(0..self.side.len())),
            ("k", integers(self.side.iter().map(|row| row.0))),
            ("w", Arc::new(weights)),
        ]);
        let file = encode(&side.unwrap(), layout(1000, 1000));
        store.save("s/0.parquet", file).await;
        let registered = context.register_parquet("s", "counted://lake/s/", Default::default());
        registered.await.unwrap();
        store
    }

    fn joined(&self) -> Joined {
        let mut joined = Joined::default();
        for (id, (&[a, b, _], key)) in self.points.iter().zip(&self.keys).enumerate() {
            for (partner, &(side_key, w)) in self.side.iter().enumerate() {
                if side_key == *key {
                    joined.pairs.push(id * 1000 + partner);
                    joined.points.push([a, b, w]);
                }
            }
        }
        joined
    }
}

/// The inner join of a [`Star`], with the criteria `a, b, w`.
#[derive(Default)]
struct Joined {
    /// The value of `id * 1000 + partner` in each row, in rising order.
    pairs: Vec<usize>,
    points: Vec<Point>,
}

impl Joined {
    fn rows(&self, pairs: &[usize]) -> Vec<usize> {
        let row = |pair| self.pairs.binary_search(pair).expect("no row of the join");
        pairs.iter().map(row).collect()
    }

    fn error(&self, pairs: &[usize]) -> f64 {
        points::error(&self.rows(pairs), &self.points, &self.points, 3)
    }
}

async fn seeded_session() -> SessionContext {
    let context = session(2);
    run(&context, "SET skyline.seed = 1").await;
    context
}

/// Checks the exact and the approximate skyline of `input` against DataFusion's own plan of it.
///
/// `input` has a unique column `id`. `covers` says when its row `x` covers its row `y`.
async fn assert_sampled_rightly(context: &SessionContext, input: &str, of: &str, covers: &str) {
    let store = async |name: &str, sql: &str| {
        run(context, &format!("CREATE OR REPLACE TABLE {name} AS {sql}")).await;
        context.take_skyline_reports().pop()
    };
    let unbeaten = async |beats: &str| {
        let beaten = format!("SELECT 1 FROM answer x WHERE {beats}");
        let sql = format!("SELECT id FROM whole y WHERE NOT EXISTS ({beaten})");
        ids(context, &sql).await
    };
    store("whole", input).await;
    let rows = ids(context, "SELECT count(*) FROM whole").await[0];

    // Only the skyline consists of just those rows that none of its own rows dominates.
    store("answer", &format!("FROM ({input}) SKYLINE OF {of}")).await;
    let is_covered = covers
        .replace("x.", "_.")
        .replace("y.", "x.")
        .replace("_.", "y.");
    let expected = unbeaten(&format!("({covers}) AND NOT ({is_covered})")).await;
    assert_eq!(
        ids(context, "SELECT id FROM answer").await,
        expected,
        "{input}"
    );

    let report = store("answer", &format!("FROM ({input}) {APPROX} OF {of}"))
        .await
        .unwrap();
    assert!(
        !report.exact && report.rows_read < report.rows_total.unwrap() / 2,
        "{input}: {report}"
    );
    assert!(unbeaten(covers).await.len() <= rows / 10, "{input}");
    let strays = "SELECT * FROM answer EXCEPT SELECT * FROM whole";
    assert!(ids(context, strays).await.is_empty(), "{input}");
}

#[tokio::test]
async fn the_guarantee_holds_where_rare_rows_have_many_partners() {
    let (context, star) = (session(2), Star::hostile());
    star.register(&context).await;
    let (joined, mut misses) = (star.joined(), 0);
    for seed in 0..16 {
        run(&context, &format!("SET skyline.seed = {seed}")).await;
        // Statistics would lead to the rare pages, but say nothing of an expression.
        let sql = format!("{PAIRS} {APPROX} OF a + 0.5, b + 0.5, w");
        let (pairs, report) = reported(&context, &sql).await;
        assert!(!report.exact && report.rows_read < 20_000, "{report}");
        misses += usize::from(joined.error(&pairs) > 0.1);
    }
    // At the full δ, more than 3 of 16 would miss in 0.7% of choices of seeds.
    assert!(misses <= 3, "{misses} misses");
}

#[tokio::test]
async fn each_kind_of_join_is_sampled() {
    let context = seeded_session().await;
    Star::mixed(20_000).register(&context).await;
    let pairs = "SELECT id * 1000 + coalesce(partner, 999) AS id, a, coalesce(w, 0.5) AS b";
    let (rows, keys) = ("SELECT id, a, b FROM t", "SELECT k FROM s WHERE w < 0.4");
    for input in [
        format!("{pairs} FROM t JOIN s USING (k)"),
        format!("{pairs} FROM s JOIN t USING (k)"),
        format!("{pairs} FROM t LEFT JOIN s ON t.k = s.k AND c < w"),
        format!("{pairs} FROM s RIGHT JOIN t USING (k)"),
        format!("{pairs} FROM t JOIN s USING (k) JOIN range(25) ON partner = value"),
        format!("{pairs} FROM t, s WHERE partner < 2"),
        format!("{rows} WHERE k IN ({keys})"),
        format!("{rows} WHERE k NOT IN ({keys})"),
        format!("{rows} WHERE c < 0.5 OR EXISTS ({keys} AND s.k = t.k)"),
        format!("{rows} WHERE c < (SELECT avg(w) FROM s)"),
    ] {
        assert_sampled_rightly(&context, &input, "a, b", "x.a <= y.a AND x.b <= y.b").await;
    }
}

#[tokio::test]
async fn chains_and_groups_take_columns_of_either_side() {
    let context = seeded_session().await;
    Star::mixed(20_000).register(&context).await;
    let input =
        "SELECT id * 1000 + partner AS id, a, b, round(w * 2) AS stars FROM t JOIN s USING (k)";
    for (of, covers) in [
        (
            "stars MAX THEN a, b",
            "(x.stars > y.stars OR x.stars = y.stars AND x.a <= y.a) AND x.b <= y.b",
        ),
        (
            "stars DIFF, a, b",
            "x.stars = y.stars AND x.a <= y.a AND x.b <= y.b",
        ),
    ] {
        assert_sampled_rightly(&context, input, of, covers).await;
    }
}

#[tokio::test]
async fn picked_rows_cover_the_reported_share_of_the_joined_rows() {
    let (context, star) = (seeded_session().await, Star::mixed(20_000));
    star.register(&context).await;
    let joined = star.joined();
    for form in ["SKYLINE", APPROX] {
        let (pairs, report) =
            reported(&context, &format!("{PAIRS} {form} OF a, b, w PICK 2")).await;
        assert_eq!(pairs.len(), 2);
        let coverage = 1.0 - joined.error(&pairs);
        assert!(
            coverage > 0.8 && (report.coverage.unwrap() - coverage).abs() < 0.05,
            "{coverage}: {report}"
        );
    }
}

#[tokio::test]
async fn a_sample_of_rows_is_uniform_over_the_joined_rows() {
    let (context, star) = (seeded_session().await, Star::hostile());
    star.register(&context).await;
    // Each row is a group, so the answer is the whole sample.
    let sql = format!("{PAIRS} APPROX SKYLINE SAMPLE 1000 ROWS OF id DIFF, partner DIFF, a");
    let (mut pairs, report) = reported(&context, &sql).await;
    pairs.dedup();
    assert_eq!(
        (report.method, report.sample_rows),
        (Method::Baseline, 1000)
    );
    assert!(pairs.len() > 970, "{}", pairs.len());

    let joined = star.joined();
    let rows = joined.rows(&pairs).into_iter();
    let rare = rows.filter(|&row| joined.points[row][0] < 0.0).count();
    // 108 are expected, with a standard deviation of 10. A sample of `t` would have 10.
    assert!((75..140).contains(&rare), "{rare}");
}

#[tokio::test]
async fn a_time_budget_holds_through_a_join_and_counts_its_side() {
    let (context, star) = (seeded_session().await, Star::mixed(20_000));
    let store = star.register(&context).await;
    let sql = |time| format!("{PAIRS} {APPROX} WITHIN {time} OF a, b, w");
    let (pairs, report) = reported(&context, &sql("10 MINUTES")).await;
    assert!(
        !report.exact && report.certified_error.unwrap() <= 0.1,
        "{report}"
    );
    assert!(star.joined().error(&pairs) <= 0.1);

    store.is_stalled.store(true, SeqCst);
    let (pairs, report) = reported(&context, &sql("50 MILLISECONDS")).await;
    assert!(pairs.is_empty() && report.warning.is_some(), "{report}");
    assert_eq!(report.certified_error, Some(1.0));
}

#[tokio::test]
async fn a_dataframe_is_sampled_through_a_join_as_sql_is() {
    let (context, star) = (seeded_session().await, Star::mixed(20_000));
    star.register(&context).await;
    let (t, s) = (context.table("t").await, context.table("s").await);
    let frame = t
        .unwrap()
        .join(s.unwrap(), JoinType::Inner, &["k"], &["k"], None)
        .unwrap();
    let three = || Criteria::new().min(col("a")).min(col("b")).min(col("w"));
    let chain = Criteria::new()
        .max(col("w"))
        .then_min(col("a"))
        .min(col("b"));
    let groups = Criteria::new().diff(col("partner")).min(col("a"));
    let approx = |criteria| frame.clone().approx_skyline(0.1, 0.05, criteria);

    for (answer, clause) in [
        (
            frame.clone().skyline(three()),
            "SKYLINE OF a, b, w".to_owned(),
        ),
        (
            frame.clone().sample_skyline(50, three()),
            "APPROX SKYLINE SAMPLE 50 ROWS OF a, b, w".to_owned(),
        ),
        (
            approx(three().pick(3)),
            format!("{APPROX} OF a, b, w PICK 3"),
        ),
        (approx(chain), format!("{APPROX} OF w MAX THEN a, b")),
        (approx(groups), format!("{APPROX} OF partner DIFF, a")),
    ] {
        let pairs = answer
            .unwrap()
            .select([col("id") * lit(1000_i64) + col("partner")]);
        let pairs = first_column(&pairs.unwrap().collect().await.unwrap());
        assert_eq!(
            pairs,
            ids(&context, &format!("{PAIRS} {clause}")).await,
            "{clause}"
        );
    }

    context.take_skyline_reports();
    let timed = approx(three().within(Duration::from_secs(600))).unwrap();
    let pairs = timed.select([col("id") * lit(1000_i64) + col("partner")]);
    let pairs = first_column(&pairs.unwrap().collect().await.unwrap());
    assert!(star.joined().error(&pairs) <= 0.1);
    let report = context.take_skyline_reports().remove(0);
    assert_eq!(
        (report.method, report.rows_total),
        (Method::Blocks, Some(20_000))
    );
}

#[tokio::test]
async fn a_union_keeps_the_best_rows_of_an_arm_that_cannot_be_sampled() {
    let (context, mut points) = (session(2), points::uniform(40_000, 1));
    Counting::table(
        &context,
        [encode(&points::table(&points), layout(5000, 40))],
    )
    .await;
    // Of the 1,000 rows of `range`, the first and the last are on the front, and no others.
    let few = "SELECT value, CASE WHEN value = 40000 THEN -1.0 ELSE 2.0 END, \
               CASE WHEN value = 40999 THEN -1.0 ELSE 2.0 END FROM range(40000, 41000)";
    points.extend([[2.0; 3]; 1000]);
    (points[40_000][0], points[40_999][1]) = (-1.0, -1.0);
    let union = format!("SELECT id FROM (SELECT id, a, b FROM t UNION ALL {few})");

    for seed in 0..10 {
        run(&context, &format!("SET skyline.seed = {seed}")).await;
        let (ids, report) = reported(&context, &format!("{union} {APPROX} OF a, b")).await;
        assert!(ids.ends_with(&[40_000, 40_999]), "{ids:?}");
        assert!(points::error(&ids, &points, &points, 2) <= 0.1);
        assert!(!report.exact && report.rows_read < 10_000, "{report}");
        assert_eq!(report.rows_total, Some(41_000));
    }
    let exact = ids(&context, &format!("{union} SKYLINE OF a, b")).await;
    assert_eq!(exact, points::front(&points, 2));
}

#[tokio::test]
async fn each_arm_of_a_union_has_its_own_filter_and_joins() {
    let context = seeded_session().await;
    Star::mixed(20_000).register(&context).await;
    let input = "SELECT id * 1000 + partner AS id, a, w AS b FROM t JOIN s USING (k) \
                 UNION ALL SELECT id * 1000 + 999, b - 1, c + 1 FROM t WHERE a < 0.5";
    assert_sampled_rightly(&context, input, "a, b", "x.a <= y.a AND x.b <= y.b").await;
}

/// Stores 20 files `p/day={k}/0.parquet`, each with 200 of the points and one value of `k`.
async fn save_days(store: &Counting, points: &[Point]) {
    let table = with_column(points, "k", integers((0..4000).map(|row| row / 200)));
    for day in 0..20 {
        let file = encode(&table.slice(day * 200, 200), layout(200, 50));
        store.save(&format!("p/day={day}/0.parquet"), file).await;
    }
}

/// Checks that joins of a table from [`save_days`] read only the files of the days that they keep.
async fn assert_reads_two_days(
    context: &SessionContext,
    store: &Counting,
    table: &str,
    points: &[Point],
) {
    let days = "SELECT value AS d, value IN (3, 17) AS is_holiday FROM range(20)";
    run(context, &format!("CREATE TABLE days AS {days}")).await;
    // A first query reads every footer.
    run(context, &format!("SELECT id FROM {table} SKYLINE OF a")).await;
    let expected = front_of(&Vec::from_iter((600..800).chain(3400..3600)), points);

    for input in [
        "JOIN days ON k = d WHERE is_holiday",
        "JOIN days ON day = d WHERE is_holiday",
        "WHERE day IN (SELECT d FROM days WHERE is_holiday)",
    ] {
        for form in ["SKYLINE", "APPROX SKYLINE 0.001 0.05"] {
            store.take_files();
            let sql = format!("SELECT id FROM {table} {input} {form} OF a + 0.5, b");
            assert_eq!(ids(context, &sql).await, expected, "{sql}");
            let files = Vec::from_iter(store.take_files());
            assert_eq!(files, ["p/day=17/0.parquet", "p/day=3/0.parquet"], "{sql}");
        }
    }
}

#[tokio::test]
async fn the_keys_of_a_side_rule_out_files_and_partitions() {
    let (context, points) = (session(2), points::uniform(4000, 1));
    let store = Arc::new(Counting::default());
    context.register_object_store(&"counted://lake".parse().unwrap(), store.clone());
    save_days(&store, &points).await;
    let options =
        ParquetReadOptions::new().table_partition_cols(vec![("day".into(), DataType::Int64)]);
    context
        .register_parquet("p", "counted://lake/p/", options)
        .await
        .unwrap();
    assert_reads_two_days(&context, &store, "p", &points).await;
}

#[cfg(feature = "tables")]
#[tokio::test]
async fn the_keys_of_a_side_rule_out_files_and_partitions_of_a_folder() {
    let (store, points) = (Arc::new(Counting::default()), points::uniform(4000, 1));
    save_days(&store, &points).await;
    assert_reads_two_days(
        &lake_session(&store, None),
        &store,
        "'s3://lake/p/'",
        &points,
    )
    .await;
}

#[tokio::test]
async fn a_selective_filter_spares_the_criteria_of_most_drawn_blocks() {
    let (context, points) = (seeded_session().await, points::uniform(200_000, 1));
    let mut rng = rng(2);
    let is_open = Vec::from_iter(points.iter().map(|_| rng.random_bool(0.05)));
    let table = with_column(
        &points,
        "is_open",
        Arc::new(BooleanArray::from(is_open.clone())),
    );
    let store = Counting::table(&context, [encode(&table, layout(50_000, 100))]).await;
    let sql = format!("SELECT id FROM t WHERE is_open {APPROX} OF a + 0.5, b + 0.5");
    // The first run also reads the page index.
    run(&context, &sql).await;
    store.take_bytes();

    let matching = points.iter().zip(&is_open).filter(|row| *row.1);
    let matching = Vec::from_iter(matching.map(|row| *row.0));
    // A few early losses can treble the cost of one run, so several are added up.
    let (seeds, mut rows_read) = (12, 0);
    for seed in 0..seeds {
        run(&context, &format!("SET skyline.seed = {seed}")).await;
        let (ids, report) = reported(&context, &sql).await;
        assert!(!report.exact && ids.iter().all(|&id| is_open[id]));
        assert!(points::error(&ids, &points, &matching, 2) <= 0.1);
        rows_read += report.rows_read;
    }
    // Without probing, a test would read ln(1/δ)/ε / 0.05 = 600 pages of each criterion.
    let (unprobed_rows, bytes) = (seeds * 600 * 100, store.take_bytes());
    assert!(rows_read < unprobed_rows / 4, "{rows_read}");
    assert!(bytes < unprobed_rows * 16 / 3, "{bytes}");
}

#[tokio::test]
async fn a_failed_read_on_either_side_fails_the_query() {
    let star = Star::mixed(4000);
    let union =
        "SELECT a FROM (SELECT a, b FROM t UNION ALL SELECT min(w), max(w) FROM s GROUP BY k)";
    for lost in ["t/0.parquet", "s/0.parquet"] {
        let context = session(2);
        let store = star.register(&context).await;
        let mut plans = Vec::new();
        for sql in [
            format!("{PAIRS} SKYLINE OF a, b, w"),
            format!("{PAIRS} {APPROX} OF a, b, w"),
            format!("{PAIRS} {APPROX} WITHIN 10 MINUTES OF a, b, w"),
            format!("{PAIRS} {APPROX} PER GROUP OF w DIFF, a, b"),
            format!("{union} {APPROX} OF a, b"),
        ] {
            let frame = context.sql_with_skyline(&sql).await.unwrap();
            plans.push((frame.create_physical_plan().await.unwrap(), sql));
        }
        store.delete(&lost.into()).await.unwrap();
        for (plan, sql) in plans {
            let outcome = datafusion::physical_plan::collect(plan, context.task_ctx()).await;
            assert_contains(outcome.expect_err(&sql), lost);
        }
    }
}

#[tokio::test]
async fn an_input_that_outgrows_the_memory_limit_gives_way_or_fails_clearly() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(2 << 20, 1.0);
    let config = SessionConfig::new()
        .with_target_partitions(2)
        .with_batch_size(1024);
    let context =
        SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap()).with_skyline();
    let points = points::uniform(50_000, 1);
    Counting::table(
        &context,
        [encode(&points::table(&points), layout(5000, 500))],
    )
    .await;
    // These rows take 4 MB.
    let wide = "SELECT value, repeat('x', 100) || value AS pad FROM range(40000)";
    let join = format!("SELECT id, pad FROM t JOIN ({wide}) ON id = value");
    let union = format!(
        "SELECT id, pad FROM (SELECT id, a, b, '' AS pad FROM t \
         UNION ALL SELECT value, value + 2, 2, pad FROM ({wide}))"
    );

    // DataFusion can hold the few rows of `t` that match, and can stream a union.
    let few = Vec::from_iter((0..40_000).filter(|&id| points[id][2] < 0.01));
    for (input, rows) in [
        (format!("{join} WHERE c < 0.01"), few),
        (union, Vec::from_iter(0..50_000)),
    ] {
        let (ids, report) = reported(&context, &format!("{input} {APPROX} OF a, b")).await;
        assert_eq!((ids, report.exact), (front_of(&rows, &points), true));
        assert_contains(report.note.unwrap(), "too large to hold");

        // A scan of everything could not keep the time.
        let timed = format!("{input} {APPROX} WITHIN 10 MINUTES OF a, b");
        let error = try_run(&context, &timed).await.unwrap_err();
        assert!(
            matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)),
            "{error}"
        );
    }
    // Here neither side fits.
    let error = try_run(&context, &format!("{join} {APPROX} OF a, b, c"))
        .await
        .unwrap_err();
    assert!(
        matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)),
        "{error}"
    );
}

#[tokio::test]
async fn the_note_and_the_plan_name_a_join_that_cannot_be_sampled() {
    // With up to 65,536 rows, `t` would be held, and the side that the join keeps would be sampled.
    let (context, mut star) = (seeded_session().await, Star::mixed(66_000));
    star.page_rows = 1000;
    star.register(&context).await;
    run(
        &context,
        "CREATE TABLE shops AS SELECT value AS shop FROM range(25)",
    )
    .await;
    // Of the two joins, only the one with `shops` is the cause. Neither drops a row of `t`.
    for input in [
        "t LEFT JOIN s USING (k) FULL JOIN shops ON t.k = shop",
        "t RIGHT JOIN shops ON t.k = shop LEFT JOIN s USING (k)",
    ] {
        let sql = format!("SELECT id FROM {input} {APPROX} OF DISTINCT a, b");
        let (ids, report) = reported(&context, &sql).await;
        assert_eq!(
            (ids, report.exact),
            (points::front(&star.points, 2), true),
            "{sql}"
        );

        let timed = sql.replace(" OF ", " WITHIN 1 MINUTE OF ");
        for said in [
            report.note.unwrap(),
            text(&context, &format!("EXPLAIN {sql}")).await,
            refusal(&context, &timed).await,
        ] {
            assert_contains(
                said,
                "because the join on k = shop needs all of its larger side",
            );
        }
    }
}

#[tokio::test]
async fn the_note_names_a_join_with_one_very_common_key() {
    let (context, mut star) = (seeded_session().await, Star::mixed(10_000));
    star.side.extend([(99, 0.5); 900]);
    star.register(&context).await;
    let sql = format!("{PAIRS} {APPROX} OF a + 0.5, b, w");
    let (pairs, report) = reported(&context, &sql).await;
    let joined = star.joined();
    assert_eq!(joined.rows(&pairs), points::front(&joined.points, 3));
    assert_eq!(report.method, Method::Exact);
    // The common key is found only when the side has been read, so plain `EXPLAIN` cannot name it.
    let analyzed = text(&context, &format!("EXPLAIN ANALYZE {sql}")).await;
    for said in [report.note.unwrap(), analyzed] {
        assert_contains(said, "the join on k = k, one key has 900 partners");
    }
}
