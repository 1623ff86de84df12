//! Parquet files as a table: a segment for each file or row group, and a block for each page.
//!
//! DataFusion's own scan cannot serve here. It fetches whole column chunks unless a filter makes it
//! load the page index, and always fetches the dictionary, which may be six times a page's size.
//! So this module finds and fetches pages itself, and hands them to the `parquet` crate to decode.
//! For the criteria of a scan, [`direct`] takes the last step of that.

mod access;
mod bloom;
mod cache;
mod chunk;
mod data;
mod decode;
#[cfg(feature = "deletes")]
mod deletes;
mod direct;
mod durations;
mod file;
mod footer;
mod header;
mod local;
mod mapping;
mod memo;
mod object;
mod pages;
mod segments;
mod shape;
mod statistics;
mod table;
mod trust;
#[cfg(feature = "deletes")]
mod vector;
pub(super) use durations::Durations;
pub(super) use table::ParquetTable;
pub use {
    durations::with_durations,
    footer::Footers,
    shape::{file_schema, have_one_schema},
    statistics::file_bounds,
};
