//! The skyline in a logical plan.
//!
//! Every way to ask for a skyline ends in one [`SkylineNode`], which `crate::physical` then plans:
//!
//! | The user writes | The node is made by |
//! |---|---|
//! | The `SKYLINE OF` clause | `crate::sql`, while the statement is planned |
//! | A filter on a window function, such as `QUALIFY skyline(...) OVER ()` | [`SkylineRule`] |
//! | A call on a `DataFrame` | [`SkylineDataFrameExt`] |
//!
//! [`SkylineRule`] also applies the repairs of `crate::compat` that keep the rows around a skyline
//! right. `tests/slt/traps.slt` has the ways in which the optimizer could otherwise change them.

mod band;
mod call;
mod chance;
mod checks;
mod dataframe;
mod division;
mod node;
mod repairs;
mod rule;
mod terms;

pub(crate) use band::{BandNode, BandTerms};
pub(crate) use call::{Function, SkylineCall};
pub(crate) use checks::{check_uncorrelated, check_varies, typed_tolerance};
pub use dataframe::{Criteria, SkylineDataFrameExt};
pub(crate) use node::SkylineNode;
pub(crate) use repairs::{RepairScope, has_skyline};
pub use rule::SkylineRule;
pub(crate) use terms::{ClauseForm, SkylineTerms, WithinUnit, check_criteria_count, tolerance_of};
