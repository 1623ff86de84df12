//! The skyline (Pareto front) algorithms of `datafusion-skyline`, on Arrow columns.
//!
//! This crate works on Arrow alone. It does not depend on DataFusion and does no I/O: the caller
//! supplies the rows, the memory limit and the runtime. So the algorithms can be built and tested
//! without the query engine.
//!
//! **Only the API of the root crate, `datafusion-skyline`, is promised.** The items here are public
//! so that the other crates of the workspace can use them, and may change in any release.
//!
//! # Example
//!
//! The skyline of some hotels holds those that no other hotel dominates, by being at least as good
//! on both price and stars and better on one of them:
//!
//! ```
//! use std::sync::Arc;
//!
//! use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
//! use arrow::datatypes::Int64Type;
//! use skyline_core::dominance::{Criterion, Direction, Order, Skyline, Unlimited};
//!
//! let price: ArrayRef = Arc::new(Int64Array::from(vec![80, 120, 130]));
//! let stars: ArrayRef = Arc::new(Int64Array::from(vec![2, 4, 3]));
//! let hotels = RecordBatch::try_from_iter([("price", price), ("stars", stars)])?;
//!
//! let order = Order {
//!     criteria: vec![
//!         Criterion { column: 0, direction: Direction::Min },
//!         Criterion { column: 1, direction: Direction::Max },
//!     ],
//!     distinct: false,
//!     layers: 1,
//! };
//! let mut skyline = Skyline::new(Arc::new(order), Box::new(Unlimited));
//! skyline.push(&hotels)?;
//! let answer = skyline.finish()?.expect("rows were pushed");
//!
//! // The hotel at 120 is both cheaper and better than the hotel at 130.
//! let prices = answer.rows.column(0).as_primitive::<Int64Type>();
//! assert_eq!(prices.values().to_vec(), vec![80, 120]);
//! # Ok::<(), arrow::error::ArrowError>(())
//! ```
//!
//! # Exports
//!
//! [`dominance`] compares rows and computes exact skylines:
//!
//! - [`Order`](dominance::Order), [`Criterion`](dominance::Criterion) and
//!   [`Direction`](dominance::Direction) define when one row is better than another.
//! - [`Skyline`](dominance::Skyline) computes the skyline of a stream of batches, and
//!   [`rank_rows`](dominance::rank_rows) ranks the rows of one batch into layers.
//! - [`Front`](dominance::Front) is a snapshot of a skyline that filters further batches.
//! - [`Picker`](dominance::Picker) holds an answer that `PICK` chooses a few rows from.
//! - [`Budget`](dominance::Budget) is the trait through which a caller limits memory and threads,
//!   and cancels work.
//! - Helpers such as [`detach`](dominance::detach) and [`restored`](dominance::restored) copy and
//!   convert Arrow data.
//!
//! [`sampling`] decides which rows of a table to read, and feeds them to a skyline:
//!
//! - [`Source`](sampling::Source) is the trait through which a caller supplies a table, and
//!   [`Summary`](sampling::Summary) holds the table's statistics.
//! - [`Algorithm`](sampling::Algorithm) runs an exact scan or a sampling method, and reports an
//!   [`Outcome`](sampling::Outcome).
//! - [`Guarantee`](sampling::Guarantee) bounds the error of a sampled answer, and
//!   [`Deadline`](sampling::Deadline) bounds its time.
//! - [`picking`](sampling::picking) runs an algorithm and then applies `PICK` to its answer.
//!
//! [`measures`] describes a front and its rows, as by their [`Hypervolume`](measures::Hypervolume)
//! or their [`gaps`](measures::gaps).
//!
//! [`snappy`] decompresses pages for the caller, with the vector instructions that this crate finds.
//!
//! These are the main items. The page of each module lists the rest.

pub mod dominance;
pub mod measures;
pub mod sampling;
pub mod snappy;
