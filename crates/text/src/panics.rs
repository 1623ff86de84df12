//! Catches the panics by which another crate's decoder reports a damaged file.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

thread_local! {
    /// Whether this thread is inside `catch_quietly`.
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
}

/// Returns the result of `decode`, or `None` if it panics. Nothing is printed for such a panic.
///
/// The first call puts a filter before the process's panic hook, which still gets all other panics.
pub(crate) fn catch_quietly<T>(decode: impl FnOnce() -> T) -> Option<T> {
    static FILTER: Once = Once::new();
    FILTER.call_once(|| {
        let hook = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_CATCHING.get() {
                hook(info);
            }
        }));
    });
    let was_catching = IS_CATCHING.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(decode));
    IS_CATCHING.set(was_catching);
    result.ok()
}
