//! JSON: an object on each line, or an array of objects.

mod declared;
mod frames;
mod mixed;
mod raw;
mod reader;
mod records;
mod shape;
mod survey;

pub(super) use frames::Orient;
pub(super) use reader::{Plan, read};
pub(super) use survey::{Survey, settle, survey};
