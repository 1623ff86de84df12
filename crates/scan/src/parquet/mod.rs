//! Reads Parquet files as a table, with a segment for each file or row group and a block for each
//! page.
//!
//! DataFusion's own scan cannot serve a sample. It fetches whole column chunks unless a filter
//! makes it load the page index, and it always fetches the dictionary, which may be six times a
//! page's size. So this module finds and fetches pages itself, and hands them to the `parquet`
//! crate to decode. For the early columns of a skyline, [`direct`] does the last step of decoding.
//!
//! # Parquet's words
//!
//! ```text
//! file          | row group 0           | row group 1           | page index | footer |
//! row group     | chunk of `price`      | chunk of `stars`      |   one chunk for each leaf
//! column chunk  | dictionary page | data page | data page | ... |   the dictionary is optional
//! page          | header | levels (which rows are NULL) | values, or codes into the dictionary |
//! ```
//!
//! A *leaf* is a column of primitive values. A top-level column, or *root*, has several leaves if
//! it is a struct. The footer says where each chunk is, and the optional page index says where each
//! page is.
//!
//! # How a drawn page becomes a batch of rows
//!
//! When the query starts, `segments.rs` cuts the manifest into segments. Suppose that the sampler
//! then draws row 45,000 of a segment. It calls [`ParquetTable`] in `table.rs` through the `Table`
//! trait, first to learn the block of that row (steps 1 to 3) and then to read it (steps 4 to 7).
//! `access.rs` drives the I/O of these steps.
//!
//! 1. **Open the file.** On the first draw from a file, `segments.rs` has `footer.rs` read its
//!    footer. `projection.rs` works out which leaves hold the query's columns, and how to convert
//!    them to the table's types.
//! 2. **Find the pages.** `pages.rs` locates the pages of those leaves in the row's row group, from
//!    the page index or by stepping over page headers (`header.rs`). In a store, `stepping.rs` does
//!    the latter, and only as far as the row.
//! 3. **Name the block.** `table.rs` returns the rows of the page that holds row 45,000 in the
//!    largest of those leaves, say rows 40,000 to 60,000. The sampler asks for these rows as a run.
//! 4. **Mark deleted rows.** In a Delta or Iceberg table, `deletes.rs` gives one bit for each row
//!    of the run, which says whether the row is live.
//! 5. **Fetch.** `chunk.rs` picks the pages of each leaf that overlap the run, and the dictionary
//!    only if those pages use it, or just its first entries (`dictionary_head.rs`). `object.rs`
//!    downloads them from a store. A local file is only opened (`local.rs`), and read during step 6.
//!    `byte_source.rs` hides that difference.
//! 6. **Decode.** `decode.rs` turns the pages into Arrow arrays of exactly the run's rows. It uses
//!    `direct/` for the columns that can be skimmed, and the `parquet` crate's reader for the rest.
//!    Both get their pages from `page_reader.rs`, which refuses those with a damaged header.
//! 7. **Project.** `decode.rs` applies the projection of step 1, which casts columns and fills in
//!    partition values and missing columns, and yields record batches.
//!
//! Outside this module, `pipeline.rs` then drops the deleted rows and those that fail `WHERE`,
//! applies the joins, and appends each row's position. At the end of the query, the late columns of
//! the answer's rows go through steps 2, 5, 6 and 7.
//!
//! # The other files
//!
//! | Files | Their job |
//! |---|---|
//! | `statistics.rs`, `trust.rs`, `bloom.rs` | Tell which reads can be skipped |
//! | `trusted_footer.rs` | Passes that verdict on to DataFusion's own scan |
//! | `mapping.rs` | Finds columns by field id |
//! | `types/`, `deltas.rs` | Read what the `parquet` crate misreads of some writers |
//! | `struct_nulls.rs` | Makes the fields of a NULL struct NULL |
//! | `body.rs`, `hybrid.rs` | Split a page's body, and decode its levels and codes |
//! | `decompress.rs`, `dictionaries.rs` | Decompress Snappy, and keep dictionaries for later blocks |
//! | `checks.rs`, `panics.rs` | Turn damage into errors |
//! | `deletion_vector.rs` | Parses the bitmaps of deleted rows |
//! | `file.rs` | Has the types for an open file and its row groups |
//! | `first_pages.rs` | Has the pages that stepping has found in one chunk |
//! | `stock_pages.rs` | Notes the pages of chunks that DataFusion's own scan fetches |
//! | `memo.rs`, `cache.rs`, `disk_cache.rs` | Share what has been read: in a query, a session, and between processes |

mod access;
mod bloom;
mod body;
mod byte_source;
mod cache;
mod checks;
mod chunk;
mod decode;
mod decompress;
#[cfg(feature = "deletes")]
mod deletes;
#[cfg(feature = "deletes")]
mod deletion_vector;
mod deltas;
mod dictionaries;
mod dictionary_head;
mod direct;
mod disk_cache;
mod file;
mod first_pages;
mod footer;
#[cfg(test)]
mod fuzz;
mod header;
mod hybrid;
mod local;
mod mapping;
mod memo;
mod object;
mod page_reader;
mod pages;
mod panics;
mod projection;
mod segments;
mod statistics;
mod stepping;
mod stock_pages;
mod struct_nulls;
mod table;
mod trust;
mod trusted_footer;
mod types;
pub use disk_cache::PageCacheFolder;
pub use footer::FooterReader;
pub(super) use stock_pages::PageNotingFactory;
pub(super) use struct_nulls::has_required_fields;
pub(super) use table::ParquetTable;
pub(super) use trusted_footer::trusted_footer;
pub(super) use types::DurationAdapterFactory;
pub use types::{FileSchema, Misread, Quirks, have_one_schema};
