//! The vector operations that all hot loops are built from.
//!
//! `kernel` defines them as the trait [`Kernel`], with portable code. `x86` has faster versions for
//! AVX2 and AVX-512, and `dispatch` chooses among the three at run time. `floats` maps floats to
//! keys.

mod dispatch;
mod floats;
pub(crate) mod kernel;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
pub(crate) mod x86;

pub(crate) use dispatch::vectorized;
pub use dispatch::{ends, unpack_bits};
pub(crate) use floats::{WORST, float, float_key};
pub(crate) use kernel::{
    BITS, Bits, CODE_LANES, CodeLanes, Comparison, Kernel, LANES, Lanes, Relation, padded,
};
