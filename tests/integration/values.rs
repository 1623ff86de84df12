//! Every type and value rule, on random rows full of ties, against the plain `NOT EXISTS` query.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, Int8Type, TimeUnit, i256};
use datafusion::catalog::MemTable;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::support::{layout, *};

const ROWS: usize = 60;

fn casts(values: impl Array, types: impl IntoIterator<Item = DataType>) -> Vec<ArrayRef> {
    types
        .into_iter()
        .map(|data_type| cast(&values, &data_type).unwrap())
        .collect()
}

/// A criterion as SQL's own comparisons must see it.
fn comparable(column: &str, data_type: &DataType, direction: &str) -> String {
    let value = format!("CAST({column} AS DOUBLE) + 0.0");
    match (data_type.is_floating(), direction) {
        (false, _) => column.to_owned(),
        (true, "DIFF") => format!("CAST({value} AS VARCHAR)"),
        (true, _) => format!("CASE WHEN isnan({value}) THEN NULL ELSE {value} END"),
    }
}

fn not_exists(criteria: &[(&str, &str)], data_type: &DataType) -> String {
    let (mut as_good, mut better) = (Vec::new(), vec!["false".to_owned()]);
    for &(column, direction) in criteria {
        let [rival, row] =
            ["o", "m"].map(|table| comparable(&format!("{table}.{column}"), data_type, direction));
        let beats = if direction == "MIN" { "<" } else { ">" };
        if direction == "DIFF" {
            as_good.push(format!("(({rival}) IS NOT DISTINCT FROM ({row}))"));
        } else {
            as_good.push(format!("(({row}) IS NULL OR {rival} {beats}= {row})"));
            better.push(format!(
                "((({row}) IS NULL AND ({rival}) IS NOT NULL) OR {rival} {beats} {row})"
            ));
        }
    }
    let (as_good, better) = (as_good.join(" AND "), better.join(" OR "));
    format!("SELECT id FROM m WHERE NOT EXISTS (SELECT 1 FROM m o WHERE {as_good} AND ({better}))")
}

/// Draws tables from the values of each array, and NULL.
async fn check(kinds: Vec<ArrayRef>) {
    let mut rng = rng(1);
    for (values, case) in kinds
        .iter()
        .flat_map(|values| (0..6).map(move |case| (values, case)))
    {
        // Few of the values at a time, so that each is sometimes the best one.
        let mut column = || {
            let choices = (0..values.len() as u32)
                .map(Some)
                .chain([None])
                .collect::<Vec<_>>();
            let few: Vec<_> = choices.sample(&mut rng, 2 + case).collect();
            let indices: UInt32Array = (0..ROWS).map(|_| **few.choose(&mut rng).unwrap()).collect();
            take(values, &indices, None).unwrap()
        };
        let numbers = Arc::new(Int64Array::from_iter_values(0..ROWS as i64)) as ArrayRef;
        let columns = [
            ("id", numbers),
            ("a", column()),
            ("b", column()),
            ("c", column()),
        ];
        let table = RecordBatch::try_from_iter(columns).unwrap();
        let directions = ["MIN", "MAX", "MIN", "MAX", "DIFF"];
        let criteria =
            ["a", "b", "c"].map(|column| (column, *directions.choose(&mut rng).unwrap()));
        let criteria = &criteria[..1 + case % 3];
        let of = criteria
            .iter()
            .map(|(column, direction)| format!("{column} {direction}"));
        let of = of.collect::<Vec<_>>().join(", ");

        let (partitions, batch_rows) = (rng.random_range(1..5), [1, 4, 20][rng.random_range(0..3)]);
        let context = session(partitions);
        run(
            &context,
            &format!("SET datafusion.execution.batch_size = {}", 3 * batch_rows),
        )
        .await;
        let mut parts = vec![Vec::new(); partitions];
        for (number, start) in (0..ROWS).step_by(batch_rows).enumerate() {
            parts[number % partitions].push(table.slice(start, batch_rows));
        }
        context
            .register_table(
                "m",
                Arc::new(MemTable::try_new(table.schema(), parts).unwrap()),
            )
            .unwrap();
        let file = match case % 2 {
            0 => encode(&table, layout(12, 3)),
            _ => encode_without_index(&table, layout(12, 3).set_dictionary_enabled(true)),
        };
        let _folder = register(&context, &file).await;

        let expected = ids(&context, &not_exists(criteria, values.data_type())).await;
        for table_name in ["m", "t"] {
            let answer = run(
                &context,
                &format!("SELECT id, a FROM {table_name} SKYLINE OF {of}"),
            )
            .await;
            assert_eq!(
                first_column(&answer),
                expected,
                "{of} from {table_name}: {table:?}"
            );
            let declared = context.table_provider(table_name).await.unwrap().schema();
            assert_eq!(
                answer[0].column(1).data_type(),
                declared.field(1).data_type()
            );
        }
    }
}

#[tokio::test]
async fn integers_compare_exactly_up_to_their_extremes() {
    use DataType::*;
    let big = 1 << 53;
    let signed = [
        i64::MIN,
        i64::MIN + 1,
        i64::MIN + 2,
        -1,
        big,
        big + 1,
        i64::MAX - 2,
        i64::MAX - 1,
        i64::MAX,
    ];
    let unsigned = [
        0,
        1,
        big as u64 + 1,
        i64::MAX as u64,
        1 << 63,
        u64::MAX - 1,
        u64::MAX,
    ];
    let mut kinds = casts(Int64Array::from(signed.to_vec()), [Int64]);
    kinds.extend(casts(UInt64Array::from(unsigned.to_vec()), [UInt64]));
    kinds.extend(casts(
        Int32Array::from(vec![i32::MIN, -128, 0, 1, 127, i32::MAX]),
        [Int8, Int16, Int32],
    ));
    kinds.extend(casts(
        UInt32Array::from(vec![0, 127, 255, 1 << 31, u32::MAX]),
        [UInt8, UInt16, UInt32],
    ));
    kinds.push(Arc::new(BooleanArray::from(vec![false, true])));
    check(kinds).await;
}

#[tokio::test]
async fn nan_ties_with_null_below_infinity_and_zero_has_no_sign() {
    let values = [
        f64::NAN,
        -f64::NAN,
        f64::NEG_INFINITY,
        -1.5,
        -0.0,
        0.0,
        5e-324,
        1.5,
        f64::INFINITY,
    ];
    let types = [
        DataType::Float16,
        DataType::Float32,
        DataType::Float64,
        DataType::Float64,
    ];
    check(casts(Float64Array::from(values.to_vec()), types)).await;
}

#[tokio::test]
async fn decimals_compare_exactly_at_any_width() {
    use DataType::*;
    let small = Decimal128Array::from(vec![-999, -1, 0, 1, 2, 999])
        .with_precision_and_scale(9, 2)
        .unwrap();
    let mut kinds = casts(
        small,
        [Decimal32(9, 2), Decimal64(18, 2), Decimal128(20, 2)],
    );
    let huge = 10i128.pow(37);
    let wide = Decimal128Array::from(vec![
        -huge,
        -huge + 1,
        0,
        i64::MAX.into(),
        1 << 63,
        huge,
        huge + 1,
    ]);
    kinds.push(Arc::new(wide.with_precision_and_scale(38, 0).unwrap()));
    let wider =
        [(0, -9), (1, -9), (0, 0), (0, 9), (1, 9)].map(|(low, high)| i256::from_parts(low, high));
    kinds.push(Arc::new(Decimal256Array::from(wider.to_vec())));
    check(kinds).await;
}

#[tokio::test]
async fn dates_times_and_durations_compare_exactly() {
    use {DataType::*, TimeUnit::*};
    let instants = Int64Array::from(vec![-1, 0, 1, (1 << 60), (1 << 60) + 1]);
    let zoned = Timestamp(Nanosecond, Some("+02:00".into()));
    let mut kinds = casts(
        instants,
        [Timestamp(Nanosecond, None), zoned, Duration(Nanosecond)],
    );
    kinds.extend(casts(
        Int32Array::from(vec![0, 1, 2, 80_000]),
        [Date32, Time32(Second), Time32(Millisecond)],
    ));
    let days = Int64Array::from(vec![0, 86_400_000, 3 * 86_400_000]);
    kinds.extend(casts(
        days,
        [Date64, Time64(Microsecond), Timestamp(Second, None)],
    ));
    check(kinds).await;
}

#[tokio::test]
async fn strings_and_binaries_compare_by_all_their_bytes() {
    use DataType::*;
    // The long ones differ only past the point where Parquet truncates statistics.
    let long = ["a", "b", "é"].map(|end| "x".repeat(80) + end);
    let values = StringArray::from_iter_values(
        ["", "\0", "B", "a", "é"]
            .into_iter()
            .chain(long.iter().map(|s| &**s)),
    );
    let dictionary = |key| Dictionary(Box::new(key), Box::new(Utf8));
    let mut kinds = casts(
        values.clone(),
        [Utf8, LargeUtf8, Utf8View, Binary, LargeBinary, BinaryView],
    );
    kinds.extend(casts(values, [dictionary(Int32), dictionary(UInt16)]));
    kinds.push(Arc::new(
        FixedSizeBinaryArray::try_from_iter([[0, 1], [0, 255], [128, 0]].into_iter()).unwrap(),
    ));
    kinds.extend(casts(
        Int64Array::from(vec![-1, 0, i64::MAX]),
        [Dictionary(Box::new(Int32), Box::new(Int64))],
    ));
    check(kinds).await;
}

#[tokio::test]
async fn an_answer_may_have_more_values_than_a_dictionary_can_number() {
    let batch = |part: i64| {
        let ids = Int64Array::from_iter_values(100 * part..100 * (part + 1));
        let names: Vec<_> = ids.values().iter().map(|id| format!("n{id}")).collect();
        let names: DictionaryArray<Int8Type> = names.iter().map(String::as_str).collect();
        RecordBatch::try_from_iter([("id", Arc::new(ids) as ArrayRef), ("name", Arc::new(names))])
            .unwrap()
    };
    let context = session(1);
    let table = MemTable::try_new(batch(0).schema(), vec![(0..5).map(batch).collect()]).unwrap();
    context.register_table("t", Arc::new(table)).unwrap();
    let sql = "SELECT id FROM (SELECT * FROM t SKYLINE OF id MIN, id MAX) WHERE name = 'n' || id";
    assert_eq!(ids(&context, sql).await, Vec::from_iter(0..500));
}

#[tokio::test]
async fn a_dictionary_that_arrow_cannot_pack_keeps_its_type() {
    let durations = Arc::new(DurationSecondArray::from(vec![7, 3]));
    let keys = Int8Array::from_iter((0..300).map(|id| [Some(0), Some(1), None][id % 3]));
    let waits = Arc::new(DictionaryArray::new(keys, durations)) as ArrayRef;
    let numbers = Arc::new(Int64Array::from_iter_values(0..300)) as ArrayRef;
    let table = RecordBatch::try_from_iter([("id", numbers), ("wait", waits)]).unwrap();
    let context = session(1);
    context.register_batch("t", table.clone()).unwrap();
    let all = run(&context, "SELECT * FROM t SKYLINE OF id MIN, id MAX").await;
    assert!(all.iter().all(|batch| batch.schema() == table.schema()));
    assert_eq!(
        text(
            &context,
            "SELECT * FROM (SELECT * FROM t SKYLINE OF id MIN, id MAX) ORDER BY id"
        )
        .await,
        text(&context, "SELECT * FROM t").await
    );
}
