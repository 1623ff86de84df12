//! Chooses the kernel for this processor at run time.

use super::kernel::Kernel;

/// Evaluates `$body` with `$kernel` bound to the best kernel of this processor. The body is
/// compiled once for each kernel, with its instructions enabled, so whatever it calls in a hot
/// loop must be `#[inline(always)]`.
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
            let $kernel = $crate::dominance::kernels::Portable;
            break 'done ($body);
        }
    };
}
pub(crate) use vectorized;

/// The least and the greatest of some numbers, if there are any.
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

/// See [`Kernel::unpack`].
pub fn unpack_bits(bytes: &[u8], width: usize, groups: usize, to: &mut Vec<u32>) -> usize {
    vectorized!(kernel => kernel.unpack(bytes, width, groups, to))
}
