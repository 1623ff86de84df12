//! The dominance structures alone, on one thread: `cargo bench --bench kernels`.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use skyline_core::dominance::{Direction, Order, Skyline, Unlimited};

const BATCH_ROWS: usize = 8192;
const BATCHES: usize = 16;

#[derive(Clone, Copy, Debug)]
enum Shape {
    Independent,
    Anticorrelated,
    /// Every row is in the skyline.
    Plane,
}

fn batches(shape: Shape, criteria: usize, seed: u64) -> Vec<RecordBatch> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut batch = || {
        let mut columns = vec![Vec::new(); criteria];
        for _ in 0..BATCH_ROWS {
            let mut row: Vec<f64> = (0..criteria).map(|_| rng.random()).collect();
            match shape {
                Shape::Independent => {}
                Shape::Anticorrelated => row[1] = 0.75f64.sqrt() * row[1] - 0.5 * row[0],
                Shape::Plane => row[0] = -row[1..].iter().sum::<f64>(),
            }
            columns
                .iter_mut()
                .zip(row)
                .for_each(|(column, value)| column.push(value));
        }
        let columns = columns
            .into_iter()
            .map(|values| ("a", Arc::new(Float64Array::from(values)) as ArrayRef));
        RecordBatch::try_from_iter(columns).unwrap()
    };
    (0..BATCHES).map(|_| batch()).collect()
}

fn skyline(batches: &[RecordBatch], layers: u32) -> Skyline {
    let direction = Direction::Min;
    let criteria = (0..batches[0].num_columns())
        .map(|column| skyline_core::dominance::Criterion { column, direction });
    let order = Order {
        criteria: criteria.collect(),
        distinct: false,
        layers,
    };
    let mut skyline = Skyline::new(Arc::new(order), Box::new(Unlimited));
    batches
        .iter()
        .for_each(|batch| skyline.push(batch).unwrap());
    skyline.merge_pending().unwrap();
    skyline
}

fn kernels(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("dominance");
    group
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1));
    group.throughput(Throughput::Elements((BATCH_ROWS * BATCHES) as u64));
    for shape in [Shape::Independent, Shape::Anticorrelated, Shape::Plane] {
        for criteria in [2, 4, 8] {
            let id = |name| BenchmarkId::new(name, format!("{shape:?}/{criteria}"));
            let (rows, fresh) = (batches(shape, criteria, 1), batches(shape, criteria, 2));
            group.bench_function(id("skyline"), |b| b.iter(|| skyline(&rows, 1).len()));
            let merged = skyline(&rows, 1);
            group.bench_function(id("verify"), |b| {
                b.iter(|| merged.uncovered(black_box(&fresh)))
            });
        }
    }
    let rows = batches(Shape::Independent, 3, 1);
    for layers in [3, 30] {
        group.bench_function(BenchmarkId::new("layers", layers), |b| {
            b.iter(|| skyline(&rows, layers).len())
        });
    }
}

criterion_group!(benches, kernels);
criterion_main!(benches);
