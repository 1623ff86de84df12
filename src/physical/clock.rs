//! The real time, and the deadline of one run.

use std::time::Duration;

use datafusion::common::instant::Instant;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::spec::SkylineSpec;
use skyline_core::dominance::Direction;
use skyline_core::sampling::{Clock, Deadline};

const TICK: Duration = Duration::from_millis(5);
/// Picking gets this share of the budget, up to this many seconds.
const PICKING: (f64, f64) = (0.1, 0.2);

struct Since(Instant);

impl Clock for Since {
    fn seconds(&self) -> f64 {
        self.0.elapsed().as_secs_f64()
    }

    fn tick(&self) -> BoxFuture<'static, ()> {
        tokio::time::sleep(TICK).boxed()
    }
}

/// For a run that starts now.
pub(super) fn deadline(spec: &SkylineSpec) -> Deadline {
    let mut seconds = spec.seconds.unwrap_or(f64::INFINITY);
    if spec.pick.is_some() {
        seconds -= (PICKING.0 * seconds).min(PICKING.1);
    }
    let is_grouped = spec.order.directions().contains(&Direction::Diff);
    let most_rows = spec.pick.filter(|_| !is_grouped).unwrap_or(usize::MAX);
    Deadline::new(Box::new(Since(Instant::now())), seconds, most_rows)
}
