//! JSON: an object on each line, or an array of objects.

mod reader;
mod records;
mod shape;
mod survey;

pub(super) use reader::{Plan, read};
pub(super) use survey::{Survey, settle, survey};
