//! Turns criteria of any type into 64-bit integer keys, where smaller is better.
//!
//! Everything after this step compares integers, and knows nothing of types, directions or NULL.
//! Start with [`encoder`], which has a worked example.
//!
//! | File | Its job |
//! |---|---|
//! | `matrix` | Stores keys in tiles, as [`Keys`] |
//! | `encoder` | Chooses how each criterion is encoded, with the help of the next five files |
//! | `numbers` | Encodes values that fit a key as they are |
//! | `intervals` | Turns intervals into their lengths, before they are encoded |
//! | `ranking` | Encodes values that do not fit a key, such as strings |
//! | `groups` | Numbers the `DIFF` groups |
//! | `chains` | Folds each `THEN` chain into one key |
//! | `strings` | Ranks strings by their first bytes, for `ranking` |
//! | `tuples` | Turns values into comparable bytes, for `ranking` and `groups` |
//! | `packed` | Puts off looking up the keys of dictionary columns |
//! | `axis` | Cuts a key column into cells, for the sieve, the bitmaps and the sort |

pub(crate) mod axis;
mod chains;
pub(crate) mod encoder;
pub(crate) mod groups;
pub(crate) mod intervals;
mod matrix;
pub(crate) mod numbering;
pub(crate) mod numbers;
pub(crate) mod packed;
mod ranking;
mod strings;
mod tuples;

pub(crate) use matrix::{Keys, set_bits};
