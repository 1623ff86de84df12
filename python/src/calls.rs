//! Runs calls into the library with the GIL released, lets Ctrl-C cancel them, and turns their
//! errors and panics into Python exceptions.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion_skyline::binding::{self, Stop};
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

/// How long [`long`] waits for its result between two checks for a signal.
const PAUSE: Duration = Duration::from_millis(50);
/// How long [`long`] waits for cancelled work to end. The work holds Python's memory, which it
/// should give back before the interpreter exits.
const GRACE: Duration = Duration::from_secs(1);

pyo3::create_exception!(
    datafusion_skyline,
    SkylineError,
    PyException,
    "A call was refused or has failed. The message names the cause."
);

/// Converts `error` to a `SkylineError`, with the message that the program would print.
pub fn failure(error: impl Into<DataFusionError>) -> PyErr {
    SkylineError::new_err(binding::message(error.into()))
}

/// Runs `work` on the calling thread, without the GIL. Ctrl-C cannot cancel it, so this is for work
/// that ends before anybody could press that.
pub fn short<T: Send>(py: Python<'_>, work: impl FnOnce(&Stop) -> Result<T> + Send) -> PyResult<T> {
    py.detach(|| caught(work, &Stop::default()))
        .map_err(failure)
}

/// Runs `work` on a new thread, without the GIL, and cancels it if a signal handler raises.
///
/// Python handles signals only on its main thread, so the calling thread stays free to check for
/// them.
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
                    // Joining ensures that a fork right after the call finds no thread of ours.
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

/// Runs `work`, and turns a panic into an error. PyO3 would raise a panic as a `BaseException`,
/// which silently ends the worker of a process pool.
fn caught<T>(work: impl FnOnce(&Stop) -> Result<T>, stop: &Stop) -> Result<T> {
    catch_unwind(AssertUnwindSafe(|| work(stop))).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let cause = text.or(panic.downcast_ref::<&str>().copied());
        exec_err!("internal error: {}", cause.unwrap_or("a panic"))
    })
}
