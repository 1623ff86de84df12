//! Chooses the report that travels with the rows of one statement, and puts it into their schema.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::execution::TaskContext;
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;

use super::Report;

/// The key under which a report's JSON is stored, in the metadata of Arrow and of Parquet.
pub(super) const REPORT_KEY: &str = "skyline.report";

/// The report of one statement's rows, as an extension of the configuration that it runs with.
///
/// Of several skylines, it keeps the latest of those that promise least. So the union of an
/// approximate skyline and an exact one is not called exact, whichever of them ends last.
#[derive(Default)]
pub(crate) struct RowsReport(Mutex<Option<Report>>);

impl RowsReport {
    /// Returns a new holder, which is offered the report of each skyline that runs with `config`.
    pub fn watch(config: &mut SessionConfig) -> Arc<Self> {
        let holder = Arc::<Self>::default();
        config.set_extension(holder.clone());
        holder
    }

    /// Offers `report` to the holder of the statement that runs in `context`, if it has one.
    pub(super) fn offer(report: &Report, context: &TaskContext) {
        let Some(holder) = context.session_config().get_extension::<Self>() else {
            return;
        };
        // A report without criteria only carries the warning of a measure, and is of no skyline.
        if report.criteria.is_empty() {
            return;
        }
        let doubt = |report: &Report| (report.is_approximate(), !report.exact);
        let mut kept = holder.0.lock();
        if (kept.as_ref()).is_none_or(|kept| doubt(kept) <= doubt(report)) {
            *kept = Some(report.clone());
        }
    }

    pub fn get(&self) -> Option<Report> {
        self.0.lock().clone()
    }

    /// Returns `schema` with `report` in its metadata. Any report that the schema has from a table
    /// is removed, since that was about other rows.
    pub fn in_schema(report: Option<&Report>, schema: &Schema) -> SchemaRef {
        let mut schema = schema.clone();
        schema.metadata.remove(REPORT_KEY);
        let entry = report.map(|report| (REPORT_KEY.into(), report.to_json()));
        schema.metadata.extend(entry);
        Arc::new(schema)
    }
}
