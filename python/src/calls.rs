//! Calls into the library: without the GIL, open to Ctrl-C, and with its errors as Python's.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion_skyline::binding::{self, Stop};
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

/// Between two looks for a signal.
const PAUSE: Duration = Duration::from_millis(50);
/// How long work that was told to stop is waited for. It holds Python's memory, which it should
/// give back before the interpreter ends.
const GRACE: Duration = Duration::from_secs(1);

pyo3::create_exception!(
    datafusion_skyline,
    SkylineError,
    PyException,
    "A call was refused or has failed. The message names the cause."
);

pub fn failure(error: impl Into<DataFusionError>) -> PyErr {
    SkylineError::new_err(binding::message(error.into()))
}

/// For work that is over before anybody could press Ctrl-C.
pub fn short<T: Send>(py: Python<'_>, work: impl FnOnce(&Stop) -> Result<T> + Send) -> PyResult<T> {
    py.detach(|| caught(work, &Stop::default()))
        .map_err(failure)
}

/// Runs the work on a thread of its own, since Python handles signals only on the calling one.
pub fn long<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce(&Stop) -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let (stop, (sender, receiver)) = (Stop::default(), channel());
    let theirs = stop.clone();
    let thread = std::thread::Builder::new().stack_size(binding::STACK_BYTES);
    let thread = thread.spawn(move || _ = sender.send(caught(work, &theirs)));
    let thread = thread.map_err(failure)?;

    py.detach(move || {
        loop {
            match receiver.recv_timeout(PAUSE) {
                Ok(result) => {
                    // So that a fork right after the call finds no thread of ours at work.
                    let _ = thread.join();
                    return result.map_err(failure);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(SkylineError::new_err("the call ended without an answer"));
                }
            }
            if let Some(Err(signal)) = Python::try_attach(|py| py.check_signals()) {
                stop.ask();
                let _ = receiver.recv_timeout(GRACE);
                return Err(signal);
            }
        }
    })
}

/// PyO3 would raise a panic as a `BaseException`, which ends a pool's worker without a word.
fn caught<T>(work: impl FnOnce(&Stop) -> Result<T>, stop: &Stop) -> Result<T> {
    catch_unwind(AssertUnwindSafe(|| work(stop))).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let cause = text.or(panic.downcast_ref::<&str>().copied());
        exec_err!("internal error: {}", cause.unwrap_or("a panic"))
    })
}
