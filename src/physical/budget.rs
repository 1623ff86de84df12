//! Runs an operator's work as a task that draws on the memory pool, and stops when it is dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, resources_datafusion_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::transient::TransientMemory;
use skyline_core::dominance::{self, Budget, TransientReservation};
use skyline_scan::joined;

pub(super) type Answer = BoxStream<'static, Result<RecordBatch>>;

pub(super) struct Task<'a> {
    pub name: String,
    pub context: &'a TaskContext,
    /// For one long computation.
    pub threads: usize,
    pub schema: SchemaRef,
    pub output_rows: Count,
}

impl Task<'_> {
    /// The work starts when the stream is first polled.
    pub fn run<F>(self, work: impl FnOnce(Box<dyn Budget>) -> F) -> SendableRecordBatchStream
    where
        F: Future<Output = Result<Answer>> + Send + 'static,
    {
        let guard = CancelOnDrop(Arc::default());
        let work = work(Box::new(PoolBudget {
            reservation: MemoryConsumer::new(self.name).register(self.context.memory_pool()),
            loans: TransientMemory::new(self.context.memory_pool()),
            cancelled: guard.0.clone(),
            threads: self.threads,
        }));
        let answer = futures::stream::once(async move {
            let _guard = guard;
            joined(SpawnedTask::spawn(work)).await?
        });
        let batches = answer.try_flatten().map_err(unwrapped);
        let batches = batches.inspect_ok(move |batch| self.output_rows.add(batch.num_rows()));
        Box::pin(RecordBatchStreamAdapter::new(self.schema, batches.boxed()))
    }
}

/// The layers below speak Arrow's error type, and carry ours inside it.
fn unwrapped(error: DataFusionError) -> DataFusionError {
    match error {
        DataFusionError::ArrowError(error, trace) => match *error {
            ArrowError::ExternalError(inner) => match inner.downcast() {
                Ok(ours) => unwrapped(*ours),
                Err(other) => DataFusionError::External(other),
            },
            other => DataFusionError::ArrowError(Box::new(other), trace),
        },
        other => other,
    }
}

struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

struct PoolBudget {
    reservation: MemoryReservation,
    loans: Arc<TransientMemory>,
    cancelled: Arc<AtomicBool>,
    threads: usize,
}

impl Budget for PoolBudget {
    fn resize(&self, bytes: usize) -> dominance::Result<()> {
        let resize = || self.reservation.try_resize(bytes);
        let resized = resize().or_else(|_| self.loans.give_way(resize));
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
        self.loans.reserve_transient(bytes)
    }

    fn fork(&self) -> Box<dyn Budget> {
        Box::new(Self {
            reservation: self.reservation.new_empty(),
            loans: self.loans.clone(),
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

    /// Hands the thread's other tasks on, among them the one that would cancel this work.
    fn run_long(&self, work: &mut dyn FnMut()) {
        match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
            Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
            _ => work(),
        }
    }
}
