//! Answers Flight SQL's metadata commands, such as `GetTables` and `GetSqlInfo`.
//!
//! Opening a table may mean reading an object store. So a table is opened only after its name has
//! matched, and only for facts that its `SchemaProvider` cannot give without opening it. Tables are
//! opened several at a time.

use std::sync::Arc;

use arrow_flight::sql::{Command, CommandGetPrimaryKeys, CommandGetTables};
use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::compute::like;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::ResolvedTableReference;
use datafusion::execution::SessionState;
use datafusion::logical_expr::TableType;
use futures::{StreamExt, TryStreamExt, stream};

use super::connection::ClientState;
use super::engine::QueryEngine;
use super::handle::StatementHandle;
use super::keys::{self, PrimaryKeys};
use super::views::Views;
use super::wire::TypeSet;
use super::{Result, columns, definition, server_info, settings, status, types};

/// The most tables that one call opens at the same time.
const MOST_OPENED_AT_ONCE: usize = 16;

/// Returns the schema of what [`answer`] would return for `command`, without opening any table.
pub(super) async fn schema(command: Command, engine: &QueryEngine) -> Result<Option<SchemaRef>> {
    Ok(match command {
        Command::CommandGetTables(command) => Some(command.into_builder().schema()),
        Command::CommandGetPrimaryKeys(_) => {
            Some(PrimaryKeys::default().build().map_err(status::of)?.schema())
        }
        other => {
            let rows = answer(other, engine, &ClientState::default()).await?;
            rows.map(|batch| batch.schema())
        }
    })
}

/// Returns the rows that answer a metadata command, or `None` for any other command.
pub(super) async fn answer(
    command: Command,
    engine: &QueryEngine,
    client: &ClientState,
) -> Result<Option<RecordBatch>> {
    let state = &engine.state;
    #[cfg(feature = "catalogs")]
    let state = &super::attached::listed_for(&command, state).await?;
    Ok(Some(match command {
        Command::CommandGetCatalogs(command) => {
            let mut rows = command.into_builder();
            for name in state.catalog_list().catalog_names() {
                rows.append(name);
            }
            rows.build()?
        }
        Command::CommandGetDbSchemas(command) => {
            let mut rows = command.into_builder();
            for (catalog, name) in schema_names(state, None) {
                rows.append(catalog, name);
            }
            rows.build()?
        }
        Command::CommandGetTables(command) => tables(command, state, engine, client).await?,
        Command::CommandGetTableTypes(command) => {
            let mut rows = command.into_builder();
            for kind in [TableType::Base, TableType::View] {
                rows.append(type_name(kind));
            }
            rows.build()?
        }
        Command::CommandGetPrimaryKeys(command) => primary_keys(command, state).await?,
        Command::CommandGetImportedKeys(_)
        | Command::CommandGetExportedKeys(_)
        | Command::CommandGetCrossReference(_) => keys::foreign(),
        Command::CommandGetXdbcTypeInfo(command) => {
            command.into_builder(&types::listed()?).build()?
        }
        Command::CommandGetSqlInfo(command) => {
            let info = server_info::of(state, &engine.options).build()?;
            command.into_builder(&info).build()?
        }
        _ => return Ok(None),
    }))
}

/// Answers `GetTables`. A table that is dropped while the answer is built is left out.
/// `state` has the server's tables, and `engine` plans the views of `client`.
async fn tables(
    command: CommandGetTables,
    state: &SessionState,
    engine: &QueryEngine,
    client: &ClientState,
) -> Result<RecordBatch> {
    let mut state = state.clone();
    for (name, value) in client.current_settings() {
        settings::apply(&mut state, &name, &value)?;
    }
    let (types, views) = (TypeSet::of(&state), Views::of(client));
    let catalog = command.catalog.as_deref();
    let wants_schema = |name: &str| is_like(name, command.db_schema_filter_pattern.as_deref());
    let wants_table = |name: &str| is_like(name, command.table_name_filter_pattern.as_deref());
    let mut found = find(&state, catalog, wants_schema, wants_table);
    found.retain(|table| views.get(&table.name).is_none());

    let mut rows = command.clone().into_builder();
    let described: Vec<_> = (found.into_iter())
        .map(|table| table.describe(&command, types))
        .collect();
    let mut described = stream::iter(described).buffer_unordered(MOST_OPENED_AT_ONCE);
    // The builder sorts the rows.
    while let Some(table) = described.next().await {
        if let Some((name, kind, schema)) = table? {
            rows.append(&name.catalog, &name.schema, &name.table, kind, &schema)?;
        }
    }
    let kind = type_name(TableType::View);
    let names: Vec<_> = views.iter().map(|view| view.name()).collect();
    for name in names {
        if is_wanted(kind, &command)
            && catalog.is_none_or(|wanted| wanted == &*name.catalog)
            && wants_schema(&name.schema)
            && wants_table(&name.table)
        {
            let schema = match command.include_schema {
                true => view_schema(&name, types, engine, client).await?,
                false => Schema::empty(),
            };
            rows.append(&name.catalog, &name.schema, &name.table, kind, &schema)?;
        }
    }
    Ok(rows.build()?)
}

/// Returns whether `command` asks for tables of the type `kind`.
fn is_wanted(kind: &str, command: &CommandGetTables) -> bool {
    let kinds = &command.table_types;
    kinds.is_empty() || kinds.iter().any(|wanted| wanted == kind)
}

/// Returns the columns of a temporary view. A view is the client's own SQL, so it is planned as a
/// query is: on the query threads, and within their limits.
async fn view_schema(
    name: &ResolvedTableReference,
    types: TypeSet,
    engine: &QueryEngine,
    client: &ClientState,
) -> Result<Schema> {
    let parts = [&name.catalog, &name.schema, &name.table].map(|part| definition::quoted(part));
    let handle = StatementHandle::new(format!("SELECT * FROM {}", parts.join(".")));
    let planned = engine.inspect(handle, client.clone(), |query| Ok(query.schema()));
    let planned = planned.await?;
    let fields = (planned.fields().iter()).map(|f| columns::described(f, Some(name), types));
    Ok(Schema::new(fields.collect::<Vec<_>>()))
}

/// Answers `GetPrimaryKeys`. A temporary view has none.
async fn primary_keys(command: CommandGetPrimaryKeys, state: &SessionState) -> Result<RecordBatch> {
    let schema = command.db_schema.as_deref();
    let found = find(
        state,
        command.catalog.as_deref(),
        |name| schema.is_none_or(|wanted| wanted == name),
        |name| name == command.table,
    );
    let opened: Vec<_> = found.iter().map(ListedTable::open).collect();
    let opened = stream::iter(opened).buffered(MOST_OPENED_AT_ONCE);
    let opened: Vec<_> = opened.try_collect().await?;
    let mut rows = PrimaryKeys::default();
    for (table, opened) in found.iter().zip(opened) {
        if let Some(opened) = opened {
            rows.append(&table.name, opened.as_ref());
        }
    }
    rows.build().map_err(status::of)
}

fn type_name(kind: TableType) -> &'static str {
    match kind {
        TableType::View => "VIEW",
        TableType::Base | TableType::Temporary => "TABLE",
    }
}

/// Returns whether `name` matches the SQL `LIKE` pattern. An absent pattern matches every name.
pub(super) fn is_like(name: &str, pattern: Option<&str>) -> bool {
    pattern.is_none_or(|pattern| {
        let [name, pattern] = [name, pattern].map(StringArray::new_scalar);
        like(&name, &pattern).is_ok_and(|matches| matches.value(0))
    })
}

/// Returns the sorted pairs of catalog name and schema name, for `catalog` or for all catalogs.
fn schema_names(state: &SessionState, catalog: Option<&str>) -> Vec<(String, String)> {
    let mut catalogs = state.catalog_list().catalog_names();
    catalogs.retain(|name| catalog.is_none_or(|wanted| wanted == name));
    let mut found = Vec::new();
    for name in catalogs {
        if let Some(catalog) = state.catalog_list().catalog(&name) {
            let schemas = catalog.schema_names().into_iter();
            found.extend(schemas.map(|schema| (name.clone(), schema)));
        }
    }
    found.sort();
    found
}

/// A table that was found by its name, and has not been opened.
struct ListedTable {
    name: ResolvedTableReference,
    schema: Arc<dyn SchemaProvider>,
}

impl ListedTable {
    /// Returns the table's name, type and schema for `GetTables`, or `None` if it is of another
    /// type or has been dropped. The schema is empty unless `command` asks for it.
    async fn describe(
        self,
        command: &CommandGetTables,
        types: TypeSet,
    ) -> Result<Option<(ResolvedTableReference, &'static str, Schema)>> {
        let kind = match self.schema.table_type(&self.name.table).await {
            Ok(Some(kind)) => type_name(kind),
            Ok(None) => return Ok(None),
            // One table that cannot be opened must not hide the others.
            Err(_) => type_name(TableType::Base),
        };
        if !is_wanted(kind, command) {
            return Ok(None);
        }
        let schema = match command.include_schema {
            true => (self.open().await?).map(|t| columns::of_table(t.as_ref(), &self.name, types)),
            false => Some(Schema::empty()),
        };
        Ok(schema.map(|schema| (self.name, kind, schema)))
    }

    /// Opens the table, or returns `None` if it has been dropped since it was listed.
    async fn open(&self) -> Result<Option<Arc<dyn TableProvider>>> {
        let opened = self.schema.table(&self.name.table).await;
        opened.map_err(|error| status::of(error.context(format!("Cannot open {}", self.name))))
    }
}

/// Lists the tables whose schema name and table name pass the filters, without opening any.
fn find(
    state: &SessionState,
    catalog: Option<&str>,
    wants_schema: impl Fn(&str) -> bool,
    wants_table: impl Fn(&str) -> bool,
) -> Vec<ListedTable> {
    let mut schemas = schema_names(state, catalog);
    schemas.retain(|(_, schema)| wants_schema(schema));
    let mut found = Vec::new();
    for (catalog, schema) in schemas {
        let provider = state.catalog_list().catalog(&catalog);
        let Some(provider) = provider.and_then(|catalog| catalog.schema(&schema)) else {
            continue;
        };
        let mut tables = provider.table_names();
        tables.retain(|table| wants_table(table));
        found.extend(tables.into_iter().map(|table| ListedTable {
            name: ResolvedTableReference {
                catalog: catalog.as_str().into(),
                schema: schema.as_str().into(),
                table: table.into(),
            },
            schema: provider.clone(),
        }));
    }
    found
}
