//! Defines `SELECT * FROM skyline_report()`, which gives the session's latest report to clients
//! that only speak SQL.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::arrow::json::ReaderBuilder;
use datafusion::catalog::{
    MemTable, TableFunction, TableFunctionArgs, TableFunctionImpl, TableProvider,
};
use datafusion::common::{Result, plan_err};

use crate::physical::ReportLog;

/// Returns the table function `skyline_report`, ready to be registered in a session.
pub(crate) fn report_function() -> Arc<TableFunction> {
    Arc::new(TableFunction::new(
        "skyline_report".into(),
        Arc::new(LastReport),
    ))
}

/// A table function that gives the latest report as one row, or no row if no skyline has run. The
/// report is read when the statement is planned.
#[derive(Debug)]
struct LastReport;

impl TableFunctionImpl for LastReport {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        use DataType::{Boolean, Float64, UInt64, Utf8};
        if !args.exprs().is_empty() {
            return plan_err!("skyline_report takes no arguments");
        }
        let columns = [
            ("method", Utf8),
            ("exact", Boolean),
            ("epsilon", Float64),
            ("delta", Float64),
            ("seed", UInt64),
            ("estimated_error", Float64),
            ("rounds", UInt64),
            ("sample_rows", UInt64),
            ("rows_total", UInt64),
            ("rows_read", UInt64),
            ("bytes_read", UInt64),
            ("note", Utf8),
            ("warning", Utf8),
            ("certified_error", Float64),
            ("coverage", Float64),
            ("per_group", Boolean),
            ("versions", Utf8),
            ("criteria", Utf8),
            ("seconds", Float64),
        ];
        let fields = columns.map(|(name, data_type)| Field::new(name, data_type, true));
        let schema = Arc::new(Schema::new(fields.to_vec()));
        let log = args.session().config().get_extension::<ReportLog>();
        // The report becomes a row through its serde form. In strict mode, a field of the report
        // that is missing from `columns` is an error.
        let mut decoder = ReaderBuilder::new(schema.clone())
            .with_strict_mode(true)
            .build_decoder()?;
        let report = log.and_then(|log| log.last.lock().clone());
        let mut row = report.map(|report| serde_json::json!(report));
        // A list is given as JSON text, which every client and every output format can show.
        let values = row.iter_mut().flat_map(|row| row.as_object_mut());
        for value in values
            .flat_map(|row| row.values_mut())
            .filter(|v| v.is_array())
        {
            *value = value.to_string().into();
        }
        decoder.serialize(row.as_slice())?;
        Ok(Arc::new(MemTable::try_new(
            schema,
            vec![Vec::from_iter(decoder.flush()?)],
        )?))
    }
}
