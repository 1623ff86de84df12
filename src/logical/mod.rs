//! The logical nodes, the rule that makes them, and the DataFrame methods.

mod call;
mod change;
mod checks;
mod dataframe;
mod node;
mod once;
mod rule;
mod terms;

pub(crate) use call::{Call, Function};
pub(crate) use change::{Change, safeguard};
pub(crate) use checks::{check_uncorrelated, check_varies, has_subquery};
pub use dataframe::{Criteria, SkylineDataFrameExt};
pub(crate) use node::Node;
pub(crate) use once::{Kept, Once, Slot};
pub use rule::SkylineRule;
pub(crate) use terms::{Form, Terms, Unit, check_criteria_count};

/// Whether the node holds something of this process, and so cannot go to a cluster.
#[cfg(feature = "cluster")]
pub(crate) fn is_local(extension: &datafusion::logical_expr::Extension) -> bool {
    let node = extension.node.as_any();
    node.is::<Change>() || node.is::<Once>()
}
