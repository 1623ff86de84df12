//! Reads CSV, JSON, Arrow and Excel files as tables, however they were saved.
//!
//! People export tables with any separator, encoding and compression, with titles, totals and
//! decimal commas. This crate works out how a file was written, reports what it had to guess, and
//! reads the file as Arrow batches. It reads each file from start to end, and knows nothing of
//! skylines.
//!
//! This is an internal crate of `datafusion-skyline`. Only the API of that root crate is promised:
//! the items here may change in any release.
//!
//! # Example
//!
//! Reading takes two steps. [`inspect`] goes through a table's files to learn how each is written
//! and what its columns hold. [`read`] then guesses nothing: it follows the file's [`Reading`], and
//! fails on whatever does not fit.
//!
//! ```
//! use std::sync::Arc;
//!
//! use datafusion::arrow::array::RecordBatch;
//! use datafusion::arrow::datatypes::DataType;
//! use futures::TryStreamExt;
//! use object_store::memory::InMemory;
//! use object_store::path::Path;
//! use object_store::{ObjectStore, ObjectStoreExt};
//! use skyline_text::{TextOptions, inspect, read};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> datafusion::common::Result<()> {
//! let store: Arc<dyn ObjectStore> = Arc::new(InMemory::new());
//! let path = Path::from("offers.csv");
//! let text = "Offers for May\n\ncity;cost\nOslo;9,5\nRome;10,25\n";
//! store.put(&path, text.into()).await?;
//! let files = [store.head(&path).await?];
//!
//! // The inspection finds the title, the semicolons and the decimal commas, and says so.
//! let table = inspect(&store, &files, None, &TextOptions::default()).await?;
//! let schema = table.schemas[0].clone();
//! assert_eq!(schema.field_with_name("cost")?.data_type(), &DataType::Float64);
//! assert!(table.guesses.iter().any(|guess| guess.text.contains("decimal comma")));
//!
//! let stream = read(store, &files[0], &table.readings[0], schema, 8192);
//! let batches: Vec<RecordBatch> = stream.try_collect().await?;
//! assert_eq!(batches[0].num_rows(), 2);
//! # Ok(())
//! # }
//! ```
//!
//! # Exports
//!
//! | Item | Purpose |
//! |---|---|
//! | [`inspect`], [`InspectedTable`] | Find a table's schema, and how each file is written |
//! | [`Reading`] | Holds all that is needed to read one file, and can be sent to another process |
//! | [`read`] | Streams the rows of one file as batches |
//! | [`Guess`] | Tells the user of one guess, as a note or a warning |
//! | [`TextOptions`] | Holds the `skyline.text.*` settings, each of which replaces a guess |
//! | [`TextFormat`] | Names a format: CSV, JSON, Arrow or an Excel workbook |
//! | [`AppendFormat`] | Chooses the format in which `INSERT` adds a file to a table |
//! | [`decode`] | Decodes a small text file of unknown encoding, such as a SQL script |
//!
//! # Modules
//!
//! Both steps pass a file through the same modules. These block, so `worker` runs them on a thread
//! of their own for each file.
//!
//! ```text
//! object ----> unpack ------+--> arrow
//! stored       decompressed +---------------+--> window ----> csv, json ----> values
//! bytes        bytes        +--> workbook --+    UTF-8        cells           typed arrays
//! ```
//!
//! # Scope
//!
//! This crate takes fixes, and no new formats. A file of any other format is refused, with its name
//! and the way to convert it: `kind.rs` lists the formats that are recognized for that purpose.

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
mod panics;
mod reading;
#[cfg(test)]
mod tests;
mod unpack;
mod values;
mod window;
mod workbook;
mod worker;

pub use appending::AppendFormat;
pub(crate) use batch::counted_batch;
pub use guesses::Guess;
pub use inspection::{InspectedTable, inspect};
pub use kind::TextFormat;
pub use options::TextOptions;
pub use reading::{Reading, read};
pub use window::decode;
