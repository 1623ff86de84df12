//! The extension module `datafusion_skyline._native`, which carries data between Python and the
//! library's `binding` module.
//!
//! `_native.pyi` declares its interface. Users never call it directly, but only through the Python
//! package around it.

mod calls;
mod column;
mod criteria;
mod ffi;
mod query;
mod source;
mod table;

use pyo3::prelude::*;

/// The allocator that the program uses too. It is set only on Linux, because elsewhere it is not
/// known to work beside the copy of mimalloc that pyarrow brings.
#[cfg(target_os = "linux")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use datafusion_skyline::binding;
    use pyo3::prelude::*;

    #[pymodule_export]
    use super::ffi::{aggregate_functions, ffi_version, window_functions};
    #[pymodule_export]
    use super::query::{Session, sql};
    #[pymodule_export]
    use super::{calls::SkylineError, criteria::Criteria, table::Table};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Runs the `skyline` program with these arguments, its name first, and returns its exit
    /// status.
    #[pyfunction]
    fn program(py: Python<'_>, words: Vec<OsString>) -> u8 {
        py.detach(|| binding::program(words))
    }
}
