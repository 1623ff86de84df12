//! The logical nodes, the rule that makes them, and the DataFrame methods.

mod call;
mod chance;
mod checks;
mod dataframe;
mod node;
mod rule;
mod terms;

pub(crate) use call::{Call, Function};
pub(crate) use checks::{check_uncorrelated, check_varies};
pub use dataframe::{Criteria, SkylineDataFrameExt};
pub(crate) use node::SkylineNode;
pub use rule::SkylineRule;
pub(crate) use terms::{Form, Terms, Unit, check_criteria_count};
