//! Chooses the kernel for this processor at run time, and offers two vector loops to other crates.

use super::kernel::Kernel;

/// Evaluates `$body` with `$kernel` bound to the best kernel for this processor.
///
/// The body is compiled once for each kernel, with that kernel's instructions enabled, so whatever
/// it calls in a hot loop must be `#[inline(always)]`. Write `vectorized!(_ => ...)` for a plain
/// loop that the compiler should vectorize by itself.
macro_rules! vectorized {
    ($kernel:pat => $body:expr) => {
        'done: {
            #[cfg(target_arch = "x86_64")]
            {
                use $crate::dominance::kernels::x86::{Avx2, Avx512};
                if let Some(found) = Avx512::detect() {
                    break 'done found.enable(
                        #[inline(always)]
                        |$kernel| $body,
                    );
                }
                if let Some(found) = Avx2::detect() {
                    break 'done found.enable(
                        #[inline(always)]
                        |$kernel| $body,
                    );
                }
            }
            let $kernel = $crate::dominance::kernels::kernel::Portable;
            break 'done ($body);
        }
    };
}
pub(crate) use vectorized;

/// Returns the least and the greatest of `numbers`, or `None` if there are none.
pub fn ends(numbers: &[u32]) -> Option<(u32, u32)> {
    let first = *numbers.first()?;
    vectorized!(_ => {
        let mut found = (first, first);
        for &number in numbers {
            found = (found.0.min(number), found.1.max(number));
        }
        Some(found)
    })
}

/// Decodes up to `groups` groups of 8 numbers from `bytes`, and appends them to `to`. Each number
/// is packed in `width` bits, low bits first, as in Parquet.
///
/// Returns the number of groups that were decoded, and the caller must decode the rest. That may be
/// all of them, since not every processor and width has a vector loop.
pub fn unpack_bits(bytes: &[u8], width: usize, groups: usize, to: &mut Vec<u32>) -> usize {
    vectorized!(kernel => kernel.unpack(bytes, width, groups, to))
}
