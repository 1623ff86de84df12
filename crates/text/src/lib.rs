//! Files that are read from start to end: CSV, JSON and Arrow, however they were saved.
//!
//! [`inspect`] reads a table's files once to learn how each is written and what its columns hold.
//! [`read`] then guesses nothing: it follows the [`Reading`], and fails on what does not fit.
//!
//! ```text
//! object -> unpack -> window -> csv, json -> values
//! bytes     bytes     UTF-8     cells        arrays
//!                  -> arrow
//! ```

mod appending;
mod arrow;
mod batch;
mod csv;
mod encoding;
mod guesses;
mod inspection;
mod json;
mod kind;
mod object;
mod options;
mod reading;
#[cfg(test)]
mod tests;
mod unpack;
mod values;
mod window;
mod worker;

pub use appending::Appending;
pub(crate) use batch::counted_batch;
pub use guesses::Guess;
pub use inspection::{Inspected, inspect};
pub use kind::Kind;
pub use options::Options;
pub use reading::{Reading, read};
pub use window::decode;
