//! The logical node, the rule that makes it from window functions, and the DataFrame methods.

mod call;
mod checks;
mod dataframe;
mod node;
mod rule;

pub(crate) use call::{Call, Function};
pub(crate) use checks::{check_uncorrelated, check_varies, has_subquery};
pub use dataframe::{Criteria, SkylineDataFrameExt};
pub(crate) use node::{Form, Node, Terms, check_criteria_count};
pub use rule::SkylineRule;
