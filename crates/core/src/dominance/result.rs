//! The result type of this crate. It has a file of its own so that no file of `dominance` needs to
//! import from `mod.rs`, which imports from them.

use arrow::error::ArrowError;

/// A result whose error is Arrow's by default. Callers pass their own errors through this crate as
/// [`ArrowError::ExternalError`].
pub type Result<T, E = ArrowError> = std::result::Result<T, E>;
