//! The answers to Flight SQL's questions about tables and about the server.

use std::sync::Arc;

use arrow_flight::sql::metadata::SqlInfoDataBuilder;
use arrow_flight::sql::{Command, SqlInfo, SqlSupportedTransaction};
use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::SchemaProvider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::TableType;

use super::{Result, status, wire};

/// `None` for a command that is no such question.
pub(super) async fn answer(command: Command, state: &SessionState) -> Result<Option<RecordBatch>> {
    let batch = match command {
        Command::CommandGetCatalogs(command) => {
            let mut rows = command.into_builder();
            state
                .catalog_list()
                .catalog_names()
                .into_iter()
                .for_each(|name| rows.append(name));
            rows.build()
        }
        Command::CommandGetDbSchemas(command) => {
            let mut rows = command.into_builder();
            schemas(state)
                .into_iter()
                .for_each(|(catalog, name, _)| rows.append(catalog, name));
            rows.build()
        }
        Command::CommandGetTables(command) => {
            let mut rows = command.into_builder();
            for (catalog, schema, tables) in schemas(state) {
                for name in tables.table_names() {
                    let Some(table) = tables.table(&name).await.map_err(status::of)? else {
                        continue;
                    };
                    let kind = if table.table_type() == TableType::View {
                        "VIEW"
                    } else {
                        "TABLE"
                    };
                    rows.append(
                        &catalog,
                        &schema,
                        name,
                        kind,
                        &wire::schema(&table.schema()),
                    )?;
                }
            }
            rows.build()
        }
        Command::CommandGetTableTypes(command) => {
            let mut rows = command.into_builder();
            ["TABLE", "VIEW"]
                .into_iter()
                .for_each(|kind| rows.append(kind));
            rows.build()
        }
        Command::CommandGetSqlInfo(command) => {
            command.into_builder(&server_info().build()?).build()
        }
        _ => return Ok(None),
    };
    Ok(Some(batch?))
}

fn schemas(state: &SessionState) -> Vec<(String, String, Arc<dyn SchemaProvider>)> {
    let mut found = Vec::new();
    for name in state.catalog_list().catalog_names() {
        let Some(catalog) = state.catalog_list().catalog(&name) else {
            continue;
        };
        let entry = |schema: String| {
            catalog
                .schema(&schema)
                .map(|tables| (name.clone(), schema, tables))
        };
        found.extend(catalog.schema_names().into_iter().filter_map(entry));
    }
    found
}

fn server_info() -> SqlInfoDataBuilder {
    use SqlInfo::*;
    let mut info = SqlInfoDataBuilder::new();
    info.append(FlightSqlServerName, env!("CARGO_PKG_NAME"));
    info.append(FlightSqlServerVersion, env!("CARGO_PKG_VERSION"));
    info.append(
        FlightSqlServerArrowVersion,
        datafusion::arrow::ARROW_VERSION,
    );
    info.append(
        FlightSqlServerTransaction,
        SqlSupportedTransaction::None as i32,
    );
    info.append(SqlIdentifierQuoteChar, "\"");
    info.append(SqlSearchStringEscape, "\\");
    info.append(SqlSchemaTerm, "schema");
    info.append(SqlCatalogTerm, "catalog");
    info.append(SqlKeywords, &["QUALIFY"][..]);
    for yes in [
        FlightSqlServerReadOnly,
        FlightSqlServerSql,
        SqlCatalogAtStart,
        SqlAllTablesAreSelectable,
    ] {
        info.append(yes, true);
    }
    let absent = [
        FlightSqlServerSubstrait,
        FlightSqlServerCancel,
        FlightSqlServerBulkIngestion,
    ];
    for no in absent.into_iter().chain([
        SqlDdlCatalog,
        SqlDdlSchema,
        SqlDdlTable,
        SqlTransactionsSupported,
    ]) {
        info.append(no, false);
    }
    info
}
