//! Turns a panic of the `parquet` crate on damaged bytes into an error, with nothing printed.
//!
//! `checks.rs` refuses the damage that can be seen without decoding a page. But the crate also
//! indexes and asserts by what it finds within values, footers and page indexes, and checking those
//! beforehand would mean decoding everything twice.
//!
//! Rust prints a panic before it can be caught. So the first call here wraps the process's panic
//! hook in one that stays silent within [`contained`], and passes on every other panic.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use datafusion::common::{Result, exec_err};

thread_local! {
    /// Whether this thread is within [`contained`].
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `decode`, and reports a panic in it as damage to `part`, such as "a page". After an error,
/// the caller must not use any state that `decode` may have changed.
pub(super) fn contained<T>(part: &str, decode: impl FnOnce() -> Result<T>) -> Result<T> {
    static HOOK: Once = Once::new();
    // Where a panic aborts the process, its message is all that the user gets.
    if cfg!(panic = "unwind") && !std::thread::panicking() {
        HOOK.call_once(|| {
            let earlier = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                if !IS_CONTAINED.get() {
                    earlier(panic);
                }
            }));
        });
    }
    let outer = IS_CONTAINED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(decode));
    IS_CONTAINED.set(outer);
    outcome.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied());
        exec_err!(
            "{part} is corrupt: {}",
            text.unwrap_or("it cannot be decoded")
        )
    })
}

#[test]
fn a_panic_becomes_an_error_and_later_panics_are_not_silenced() {
    let nested = contained("a file", || {
        contained("a page", || Ok(()))?;
        assert!(IS_CONTAINED.get());
        Ok(Vec::<u8>::new().remove(0))
    });
    assert!(
        nested
            .unwrap_err()
            .to_string()
            .contains("a file is corrupt: removal index")
    );
    assert!(!IS_CONTAINED.get());
}
