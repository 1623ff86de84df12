//! Runs an operator's work as a task that reserves from the memory pool, and that stops when its
//! output stream is dropped.
//!
//! The algorithms know nothing of DataFusion, and see memory, threads and cancellation only through
//! the [`Budget`] trait. [`PoolBudget`] implements that trait, with two kinds of memory:
//!
//! | Method | Memory for | If the pool cannot give it |
//! |---|---|---|
//! | `resize` | The skyline, its sample and its indexes | The query fails |
//! | `reserve_transient` | Pages and drawn blocks, briefly | The work goes on unreserved |
//!
//! Transient memory yields to the other kind. Say that a pool of 100 MB holds a skyline of 30 MB
//! and 20 MB of its pages, and that the skyline then grows to 90 MB. The pool refuses, so `resize`
//! releases the 20 MB and asks again, with success. The invariant is that an operator's own
//! transient memory is never the reason that it fails. [`super::transient`] has the rules.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, resources_datafusion_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::transient::TransientMemory;
use skyline_core::dominance::{self, Budget, TransientReservation};
use skyline_scan::await_task;

/// The batches that one partition of an operator returns.
pub(super) type AnswerStream = BoxStream<'static, Result<RecordBatch>>;

/// The setting in which the work of one partition of an operator runs.
pub(super) struct OperatorTask<'a> {
    /// The name under which the memory pool lists the work's reservation.
    pub name: String,
    pub context: &'a TaskContext,
    /// The number of threads that one long computation may use.
    pub threads: usize,
    /// The schema of the operator's output.
    pub schema: SchemaRef,
    /// The metric that counts the rows of the output.
    pub output_rows: Count,
}

impl<'a> OperatorTask<'a> {
    /// Returns the setting of one partition of `operator`, whose partitions share the session's
    /// threads equally.
    pub fn of_partition(
        operator: &dyn ExecutionPlan,
        partition: usize,
        metrics: &ExecutionPlanMetricsSet,
        context: &'a TaskContext,
    ) -> Self {
        let partitions = operator.properties().partitioning.partition_count();
        Self {
            name: format!("{}[{partition}]", operator.name()),
            context,
            threads: (context.session_config().target_partitions() / partitions.max(1)).max(1),
            schema: operator.schema(),
            output_rows: MetricBuilder::new(metrics).output_rows(partition),
        }
    }

    /// Returns the stream of the answer that `work` computes with the budget that it is given.
    ///
    /// The work starts, in a task of its own, when the stream is first polled. Dropping the stream
    /// cancels the work.
    pub fn run<F>(self, work: impl FnOnce(Box<dyn Budget>) -> F) -> SendableRecordBatchStream
    where
        F: Future<Output = Result<AnswerStream>> + Send + 'static,
    {
        let guard = CancelOnDrop(Arc::default());
        let work = work(Box::new(PoolBudget {
            reservation: MemoryConsumer::new(self.name).register(self.context.memory_pool()),
            transient: TransientMemory::new(self.context.memory_pool()),
            cancelled: guard.0.clone(),
            threads: self.threads,
        }));
        let answer =
            futures::stream::once(async move { await_task(SpawnedTask::spawn(work)).await? });
        // Dropping a task aborts it only at an `await`. The guard, which the stream owns, also stops
        // a long computation, which polls the flag through `check_wanted`.
        let answer = answer.try_flatten().inspect(move |_| _ = &guard);
        let batches = answer.map_err(unwrap_arrow_error);
        let batches = batches.inspect_ok(move |batch| self.output_rows.add(batch.num_rows()));
        Box::pin(RecordBatchStreamAdapter::new(self.schema, batches.boxed()))
    }
}

/// Restores a DataFusion error that has passed through the algorithms. They use Arrow's error type,
/// and carry DataFusion's errors inside it as external ones.
fn unwrap_arrow_error(error: DataFusionError) -> DataFusionError {
    match error {
        DataFusionError::ArrowError(error, trace) => match *error {
            ArrowError::ExternalError(inner) => match inner.downcast() {
                Ok(ours) => unwrap_arrow_error(*ours),
                Err(other) => DataFusionError::External(other),
            },
            other => DataFusionError::ArrowError(Box::new(other), trace),
        },
        other => other,
    }
}

/// Sets the flag that cancels an operator's work when it is dropped.
struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// A [`Budget`] that reserves from DataFusion's memory pool.
struct PoolBudget {
    /// The memory of this budget's holder. Each fork has a reservation of its own.
    reservation: MemoryReservation,
    /// The transient memory, which all forks share, so that its limits apply to them together.
    transient: Arc<TransientMemory>,
    /// The flag that is set once nobody waits for the answer.
    cancelled: Arc<AtomicBool>,
    threads: usize,
}

impl Budget for PoolBudget {
    fn resize(&self, bytes: usize) -> dominance::Result<()> {
        let resize = || self.reservation.try_resize(bytes);
        let resized = resize().or_else(|_| self.transient.release_for(resize));
        resized.map_err(|error| {
            let advice = resources_datafusion_err!(
                "the skyline, or its sample, does not fit in memory. Raise the memory limit, or \
                 make it smaller: fewer criteria, coarser values with DISTINCT, fewer selected \
                 columns, or APPROX SKYLINE with a larger epsilon. {}",
                error.message()
            );
            advice.into()
        })
    }

    fn reserve_transient(&self, bytes: usize) -> Option<TransientReservation> {
        self.transient.reserve_transient(bytes)
    }

    fn fork(&self) -> Box<dyn Budget> {
        Box::new(Self {
            reservation: self.reservation.new_empty(),
            transient: self.transient.clone(),
            cancelled: self.cancelled.clone(),
            threads: 1,
        })
    }

    fn check_wanted(&self) -> dominance::Result<()> {
        match self.cancelled.load(Ordering::Relaxed) {
            true => Err(exec_datafusion_err!("the query was cancelled").into()),
            false => Ok(()),
        }
    }

    fn threads(&self) -> usize {
        self.threads
    }

    /// Hands the thread's other tasks to another worker first, since one of them may be the task
    /// that would cancel this work. Only a runtime with several threads can do that.
    fn run_long(&self, work: &mut dyn FnMut()) {
        match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
            Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
            _ => work(),
        }
    }
}
