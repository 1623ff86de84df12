//! The vector operations: a portable definition, and versions for AVX2 and AVX-512.

mod dispatch;
mod floats;
mod kernel;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
pub(crate) mod x86;

pub(crate) use dispatch::vectorized;
pub use dispatch::{ends, unpack_bits};
pub(crate) use floats::{WORST, float, float_key};
pub use kernel::Relation;
pub(crate) use kernel::{
    BITS, Bits, CODE_LANES, CodeLanes, Comparison, Kernel, LANES, Lanes, Portable, padded,
};
