//! Finds the versions of the Delta and Iceberg tables under a skyline, for its report.

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use serde::{Deserialize, Serialize};

/// The words between a table and its version, in the name of a scan that travels in time.
#[cfg(feature = "tables")]
pub(crate) const AS_OF: &str = " AS OF ";

/// The version of a Delta or an Iceberg table that a query read. `VERSION AS OF` reads it again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableVersion {
    /// The table's name or path, as the query or its view has it.
    pub table: String,
    /// The number of the Delta version, or the id of the Iceberg snapshot. It is text, since an id
    /// has more digits than many JSON readers keep.
    pub version: String,
}

/// Returns the distinct versions that `plan` reads. Its scans must have been planned in `session`.
#[cfg(feature = "tables")]
pub(super) fn read_by(plan: &LogicalPlan, session: &dyn Session) -> Result<Vec<TableVersion>> {
    use datafusion::common::tree_node::TreeNodeRecursion;
    use datafusion::datasource::source_as_provider;

    let mut versions = Vec::new();
    plan.apply_with_subqueries(|step| {
        if let LogicalPlan::TableScan(scan) = step
            && let Ok(table) = source_as_provider(&scan.source)
            && let Some(table) = table.downcast_ref::<skyline_tables::ManifestTable>()
            && let Some(version) = table.version(session)
        {
            let name = scan.table_name.to_string();
            let table = name
                .rsplit_once(AS_OF)
                .map_or(&*name, |name| name.0)
                .to_owned();
            let version = version.to_string();
            let found = TableVersion { table, version };
            if !versions.contains(&found) {
                versions.push(found);
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(versions)
}

/// Without tables by path, no table has a version.
#[cfg(not(feature = "tables"))]
pub(super) fn read_by(_: &LogicalPlan, _: &dyn Session) -> Result<Vec<TableVersion>> {
    Ok(Vec::new())
}
