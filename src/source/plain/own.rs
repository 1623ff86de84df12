//! Has our reader read the Parquet under a skyline, also below a join or an aggregate.
//!
//! DataFusion's scan believes all statistics. It loses a NaN that passes a filter, prunes under
//! casts that break order, and answers `max` from bounds that leave NaN out.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;

use super::exec::ManifestExec;
use crate::source::columns::Expr;
use crate::source::files::Files;
use crate::source::flat::{Flat, Stored, flatten_files, is_of_file, obstacle_in};
use crate::source::manifest::Entry;

type Plan = Arc<dyn ExecutionPlan>;

/// Whether it calls a function that only DataFusion's scan can answer.
pub(super) fn needs_stock(plan: &Plan) -> Result<bool> {
    plan.exists(|node| {
        let end = node.apply_expressions(&mut |root| match root.exists(|e| Ok(is_of_file(e)))? {
            true => Ok(TreeNodeRecursion::Stop),
            false => Ok(TreeNodeRecursion::Continue),
        });
        Ok(end? == TreeNodeRecursion::Stop)
    })
}

/// For a plan that is not yet optimized, and whose providers say all about how their rows are read.
pub(crate) fn own_scans(plan: Plan, shares: usize) -> Result<Plan> {
    if needs_stock(&plan)? {
        return Ok(plan);
    }
    let replace = |node: Plan| {
        if let Some(exec) = node.downcast_ref::<ManifestExec>() {
            let mut exec = exec.clone();
            exec.stock = None;
            return Ok(Transformed::yes(Arc::new(exec) as Plan));
        }
        if let Some(filter) = node.downcast_ref::<FilterExec>()
            && let Some(own) = own_scan(filter.input(), Some(filter.predicate()), shares)?
        {
            return node.map_children(|_| Ok(Transformed::yes(own.clone())));
        }
        Ok(own_scan(&node, None, shares)?.map_or(Transformed::no(node), Transformed::yes))
    };
    plan.transform_down(replace).data()
}

/// `None` unless it is a plain scan of a `ListingTable`, which promises no order.
fn own_scan(plan: &Plan, filter: Option<&Expr>, shares: usize) -> Result<Option<Plan>> {
    let source = plan
        .downcast_ref::<DataSourceExec>()
        .map(DataSourceExec::data_source);
    let config = source.and_then(|source| source.downcast_ref::<FileScanConfig>());
    let Some(config) = config.filter(|c| c.limit.is_none() && c.output_ordering.is_empty()) else {
        return Ok(None);
    };
    let Ok(Flat {
        stored: Stored::Parquet(files),
        columns,
        ..
    }) = flatten_files(config)?
    else {
        return Ok(None);
    };
    let columns = columns
        .iter()
        .map(|expr| expr.downcast_ref().map(Column::index));
    let Some(columns) = columns.collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    // Those cannot travel to a cluster.
    if files.adapter.is_some() || files.readers.is_some() {
        return Ok(None);
    }

    // With their rows known, each task opens only its own files.
    let rows = |file: &PartitionedFile| {
        let rows = &file.statistics.as_ref()?.num_rows;
        rows.get_value()
            .filter(|_| rows.is_exact() == Some(true))
            .map(|&rows| rows as u64)
    };
    let listed = config.file_groups.iter().flat_map(|group| group.iter());
    let rows: HashMap<_, _> = listed.map(|file| (file.path(), rows(file))).collect();
    let mut manifest = files.manifest.project(&columns)?;
    for file in &mut manifest.files {
        let rows = rows[&file.location.meta.location];
        *file = Arc::new(Entry::new(file.location.clone(), rows));
    }
    // The plan above applies the filter once more, so it must give the same both times.
    let is_steady = |filter: &&Expr| obstacle_in(filter).is_none();
    let files = Files::new(manifest, files.settings);
    let exec = ManifestExec::try_new(files, filter.filter(is_steady).cloned(), shares)?;
    Ok(Some(Arc::new(exec)))
}
