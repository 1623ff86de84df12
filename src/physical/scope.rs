//! Lets a function that DataFusion calls reach the operator that it runs under.
//!
//! DataFusion tells an accumulator nothing of its query. So our operators put a [`Scope`] in a
//! task-local variable while they run such a function. Through it the function gets a [`Budget`],
//! and counts the rows on each side of its reference point. Without a scope, as in another
//! process's DataFusion, a function gives the same values with neither.
//!
//! The counts are metrics of the operator. They add up over its partitions, and over the tasks of a
//! cluster, and [`beyond_reference`] turns them into a warning.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder};
use parking_lot::Mutex;

use super::report::Report;
use skyline_core::dominance::{Budget, Unlimited};
use skyline_core::sampling::Method;

/// The start of the name of the counter that is above 0 if a row lay inside a call's reference.
const INSIDE: &str = "some_inside_reference ";
/// The start of the name of the counter of the rows that lay on or beyond a call's reference. Once
/// a row has been inside, the others need not be counted.
const BEYOND: &str = "some_beyond_reference ";

tokio::task_local! {
    static SCOPE: Arc<Scope>;
}

/// What one partition of an operator offers to the functions that it runs.
pub(super) struct Scope {
    pub budget: Box<dyn Budget>,
    operator: OperatorCounts,
    partition: usize,
    /// The two counters of each call, by its text.
    counters: Mutex<HashMap<String, [Count; 2]>>,
}

/// What all partitions of an operator share.
#[derive(Clone, Debug, Default)]
pub(super) struct OperatorCounts {
    pub metrics: ExecutionPlanMetricsSet,
    /// The number of partitions that have seen all of their rows.
    finished: Arc<AtomicUsize>,
}

impl Scope {
    pub fn new(budget: Box<dyn Budget>, operator: &OperatorCounts, partition: usize) -> Arc<Self> {
        Arc::new(Self {
            budget,
            operator: operator.clone(),
            partition,
            counters: Mutex::default(),
        })
    }

    /// Returns `work` with this scope in force whenever it is polled.
    pub fn around<F: Future>(self: Arc<Self>, work: F) -> impl Future<Output = F::Output> {
        SCOPE.scope(self, work)
    }

    /// Records that this partition has seen all of its rows. The last of the operator's
    /// `partitions` to do so publishes the warning, if there is one.
    pub fn finish(&self, partitions: usize, context: &TaskContext) {
        if self.operator.finished.fetch_add(1, Ordering::AcqRel) + 1 == partitions {
            let metrics = self.operator.metrics.clone_inner();
            let values = metrics.iter().map(|metric| metric.value());
            let counters = Vec::from_iter(values.map(|v| (v.name(), v.as_usize() as u64)));
            if let Some(report) = beyond_reference(&counters) {
                report.publish(context);
            }
        }
    }
}

/// Calls `work` with the budget of the scope in force, or with an unlimited one.
pub(super) fn with_budget<T>(work: impl FnOnce(&dyn Budget) -> T) -> T {
    match SCOPE.try_with(Arc::clone) {
        Ok(scope) => work(scope.budget.as_ref()),
        Err(_) => work(&Unlimited),
    }
}

/// Counts rows that lie inside, and on or beyond, the reference of the call with this `text`.
pub(super) fn tally(text: &str, (inside, beyond): (usize, usize)) {
    let Ok(scope) = SCOPE.try_with(Arc::clone) else {
        return;
    };
    let counter = |side| {
        let metric = MetricBuilder::new(&scope.operator.metrics);
        metric.counter(format!("{side}{text}"), scope.partition)
    };
    let mut counters = scope.counters.lock();
    let own = counters.entry(text.into());
    let [rows_inside, rows_beyond] = own.or_insert_with(|| [INSIDE, BEYOND].map(counter));
    rows_inside.add(inside);
    rows_beyond.add(beyond);
}

/// Returns a report with a warning for each call that saw rows, none of them inside its reference.
/// `counters` has the names and values of one operator's counters, where a name may repeat.
pub(super) fn beyond_reference(counters: &[(&str, u64)]) -> Option<Report> {
    let mut calls = BTreeMap::<&str, [u64; 2]>::new();
    for &(name, count) in counters {
        for (side, prefix) in [INSIDE, BEYOND].into_iter().enumerate() {
            if let Some(call) = name.strip_prefix(prefix) {
                calls.entry(call).or_default()[side] += count;
            }
        }
    }
    calls.retain(|_, [inside, beyond]| *inside == 0 && *beyond > 0);
    let rows = calls.values().map(|[_, beyond]| *beyond).max()?;
    let warning = format!(
        "Every row lies on or beyond the reference point, which gives 0, in {}. The reference \
         must be worse than the rows: above them for 'min', and below them for 'max'. Check its \
         signs and the directions.",
        Vec::from_iter(calls.into_keys()).join(" and ")
    );
    Some(Report {
        method: Method::Exact,
        exact: true,
        epsilon: None,
        delta: None,
        seed: None,
        estimated_error: None,
        rounds: 0,
        sample_rows: rows,
        rows_total: None,
        rows_read: rows,
        bytes_read: None,
        note: None,
        warning: Some(warning),
        certified_error: None,
        coverage: None,
        per_group: false,
        versions: Vec::new(),
        criteria: String::new(),
        seconds: 0.0,
    })
}
