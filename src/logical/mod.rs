//! The logical node, the rule that makes it from window functions, and the DataFrame methods.

mod call;
mod dataframe;
mod node;
mod rule;

pub(crate) use call::{Call, Function};
pub use dataframe::{Criteria, SkylineDataFrameExt};
#[cfg(feature = "cluster")]
pub(crate) use node::Terms;
pub(crate) use node::{Form, Node, check_criteria_count};
pub use rule::SkylineRule;
