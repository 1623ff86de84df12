//! The factories behind `CREATE EXTERNAL TABLE` for Delta, Iceberg and folders of Parquet.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, internal_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use futures::future::Either;

use super::address::Address;
use super::detect::TableFormat;
use super::env::TableEnv;
use super::folder::{Folder, Selection};
use super::open::{Target, log_or, open_logged};

/// A session's table factories, by the word that follows `STORED AS`.
type Factories = HashMap<String, Arc<dyn TableProviderFactory>>;

/// Adds factories for `DELTA` and `ICEBERG` unless the session has its own, and wraps the session's
/// factory for `PARQUET`.
pub(super) fn install(factories: &mut Factories, env: &Arc<TableEnv>) {
    for (name, format) in [
        ("DELTA", TableFormat::Delta),
        ("ICEBERG", TableFormat::Iceberg),
    ] {
        let factory = LoggedTableFactory(format, env.clone());
        factories.entry(name.into()).or_insert(Arc::new(factory));
    }
    if let Some(stock) = factories.get_mut("PARQUET") {
        *stock = Arc::new(ParquetFactory(stock.clone(), env.clone()));
    }
}

/// Returns the statement's location if there is just one, and the statement declares no columns,
/// options, order or constraints and is not `UNBOUNDED`. `PARTITIONED BY` is for the caller to
/// check.
fn bare_location(command: &CreateExternalTable) -> Option<&str> {
    let is_bare = command.schema.fields().is_empty()
        && command.options.is_empty()
        && command.order_exprs.is_empty()
        && command.constraints.is_empty()
        && !command.unbounded;
    match command.locations.as_slice() {
        [location] if is_bare => Some(location),
        _ => None,
    }
}

fn state_of(session: &dyn Session) -> Result<&SessionState> {
    let state = session.as_any().downcast_ref();
    state.map_or_else(
        || internal_err!("an external table needs a SessionState"),
        Ok,
    )
}

/// The factory for `STORED AS DELTA` or `STORED AS ICEBERG`.
#[derive(Debug)]
struct LoggedTableFactory(TableFormat, Arc<TableEnv>);

#[async_trait]
impl TableProviderFactory for LoggedTableFactory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let Self(format, env) = self;
        let Some(location) =
            bare_location(command).filter(|_| command.table_partition_cols.is_empty())
        else {
            return plan_err!(
                "a table of {} has its own columns, partitions and options: give one LOCATION alone",
                format.name()
            );
        };
        let open = async {
            open_logged(
                (*format).into(),
                Address::parse(location)?,
                env,
                state_of(session)?,
            )
            .await
        };
        let table = open
            .await
            .map_err(|error| error.context(format!("Cannot open '{location}'")))?;
        Ok(Arc::new(table.defined_as(command.definition.clone())))
    }
}

/// The factory for `STORED AS PARQUET`, which wraps DataFusion's own.
///
/// A folder gets a manifest, with the columns and files that DataFusion's factory would give it. A
/// statement that asks for anything else is left to that factory, whose table is then made to check
/// the statistics that it skips by.
#[derive(Debug)]
struct ParquetFactory(Arc<dyn TableProviderFactory>, Arc<TableEnv>);

impl ParquetFactory {
    /// Opens one location as a [`ManifestTable`](crate::ManifestTable), or returns `None` to leave
    /// the statement to DataFusion's factory. Fails if that factory would read the files of a Delta
    /// or an Iceberg table as plain Parquet.
    async fn open(
        &self,
        location: &str,
        command: &CreateExternalTable,
        state: &SessionState,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        let env = &self.1;
        // Files, patterns and names that do not resolve are left to DataFusion, which has its own
        // rules for escapes and patterns, and reports what it cannot open. The exception is a file
        // that DataFusion would misread.
        let root = match Target::of(location, env).await {
            Ok(Target::Folder(root)) => root,
            Ok(Target::Pattern(base, _)) => {
                return match log_or(async { Ok(None) }, &base, env).await? {
                    Either::Left(log) => not_plain(log.format),
                    Either::Right(none) => Ok(none),
                };
            }
            Ok(Target::File(file, meta))
                if bare_location(command).is_some() && command.table_partition_cols.is_empty() =>
            {
                let file = Folder::new(env, file, Selection::File, state);
                let table = file.open_if_misread(meta, state).await;
                return Ok(
                    table.map(|table| Arc::new(table.defined_as(command.definition.clone())) as _)
                );
            }
            Ok(Target::File(..)) | Err(_) => return Ok(None),
        };
        let infers = state
            .config_options()
            .execution
            .listing_table_factory_infer_partitions;
        let is_bare = bare_location(command).is_some() && infers;
        let folder = Folder::new(env, root.clone(), Selection::Stock, state);
        // If the statement is not bare, only the check for a log is needed. An empty listing then
        // gives no table.
        let list = async {
            if is_bare {
                folder.list(state).await
            } else {
                Ok(Vec::new())
            }
        };
        let declared = &command.table_partition_cols;
        let table = match log_or(list, &root, env).await? {
            Either::Left(log) if is_bare && declared.is_empty() => {
                Some(open_logged(log, root, env, state).await?)
            }
            Either::Left(log) => return not_plain(log.format),
            Either::Right(listed) => folder.open_parquet(&listed, state).await?,
        };
        let table = table.filter(|table| declared.is_empty() || *declared == table.partitions);
        Ok(table.map(|table| Arc::new(table.defined_as(command.definition.clone())) as _))
    }
}

/// Returns the error for a table with a log that was declared as plain Parquet.
fn not_plain<T>(format: TableFormat) -> Result<T> {
    let (name, word) = (format.name(), format.name().to_uppercase());
    plan_err!("it is a table of {name}, whose files also hold deleted rows. Use STORED AS {word}")
}

#[async_trait]
impl TableProviderFactory for ParquetFactory {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        for location in &command.locations {
            let table = self.open(location, command, state_of(session)?).await;
            if let Some(table) =
                table.map_err(|e| e.context(format!("Cannot open '{location}'")))?
            {
                return Ok(table);
            }
        }
        let mut command = command.clone();
        command
            .options
            .extend([skyline_scan::checked_table_option()]);
        self.0.create(session, &command).await
    }
}
