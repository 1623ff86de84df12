//! `datafusion_skyline._native`: carries data between Python and the library.
//!
//! `_native.pyi` has its interface, and the package around it has all that users call.

mod calls;
mod column;
mod criteria;
mod query;
mod table;

use pyo3::prelude::*;

/// As in the program. Elsewhere, it is not known to get on with the copy that pyarrow brings.
#[cfg(target_os = "linux")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use datafusion_skyline::binding;
    use pyo3::prelude::*;

    #[pymodule_export]
    use super::{calls::SkylineError, criteria::Criteria, query::sql, table::Table};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pyfunction]
    fn program(py: Python<'_>, words: Vec<OsString>) -> u8 {
        py.detach(|| binding::program(words))
    }
}
