//! Exports the plugin's functions through DataFusion's FFI, for the Python package `datafusion`.

use datafusion_ffi::udaf::FFI_AggregateUDF;
use datafusion_ffi::udwf::FFI_WindowUDF;
use datafusion_skyline::binding;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

/// Returns the major version of DataFusion that the capsules are for. Any other version may lay
/// them out in another way, and would crash on them.
#[pyfunction]
pub fn ffi_version() -> u64 {
    datafusion_ffi::version()
}

/// Returns a capsule of each window function.
#[pyfunction]
pub fn window_functions(py: Python<'_>) -> PyResult<Vec<Bound<'_, PyCapsule>>> {
    let functions = binding::window_functions().map(FFI_WindowUDF::from);
    let capsule = |function| PyCapsule::new_with_value(py, function, c"datafusion_window_udf");
    functions.map(capsule).collect()
}

/// Returns a capsule of each aggregate function.
#[pyfunction]
pub fn aggregate_functions(py: Python<'_>) -> PyResult<Vec<Bound<'_, PyCapsule>>> {
    let functions = binding::aggregate_functions().map(FFI_AggregateUDF::from);
    let capsule = |function| PyCapsule::new_with_value(py, function, c"datafusion_aggregate_udf");
    functions.map(capsule).collect()
}
