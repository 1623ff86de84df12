//! `CREATE EXTERNAL TABLE` for Delta, Iceberg and folders of Parquet.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, internal_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use futures::future::Either;

use super::address::Address;
use super::detect::Format;
use super::folder::{Folder, Selection};
use super::lakes::Lakes;
use super::open::{Target, format_or, logged};

type Factories = HashMap<String, Arc<dyn TableProviderFactory>>;

pub(super) fn install(factories: &mut Factories, lakes: &Arc<Lakes>) {
    for (name, format) in [("DELTA", Format::Delta), ("ICEBERG", Format::Iceberg)] {
        let factory = Logged(format, lakes.clone());
        factories.entry(name.into()).or_insert(Arc::new(factory));
    }
    if let Some(stock) = factories.get_mut("PARQUET") {
        *stock = Arc::new(Parquet(stock.clone(), lakes.clone()));
    }
}

/// The location, if that is all that the statement says of the table.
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

#[derive(Debug)]
struct Logged(Format, Arc<Lakes>);

#[async_trait]
impl TableProviderFactory for Logged {
    async fn create(
        &self,
        session: &dyn Session,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let Self(format, lakes) = self;
        let Some(location) =
            bare_location(command).filter(|_| command.table_partition_cols.is_empty())
        else {
            return plan_err!(
                "a table of {} has its own columns, partitions and options: give one LOCATION alone",
                format.name()
            );
        };
        let open = async {
            logged(
                *format,
                Address::parse(location)?,
                lakes,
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

/// A folder gets a manifest, with the columns and files that DataFusion's factory would give it.
/// Whatever else the statement asks for is left to that factory.
#[derive(Debug)]
struct Parquet(Arc<dyn TableProviderFactory>, Arc<Lakes>);

impl Parquet {
    async fn open(
        &self,
        location: &str,
        command: &CreateExternalTable,
        state: &SessionState,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        let lakes = &self.1;
        // DataFusion has its own rules for escapes and patterns, and reports what it cannot open.
        let root = match Target::of(location, lakes).await {
            Ok(Target::Folder(root)) => root,
            Ok(Target::Pattern(base, _)) => {
                return match format_or(async { Ok(None) }, &base, lakes).await? {
                    Either::Left(format) => not_plain(format),
                    Either::Right(none) => Ok(none),
                };
            }
            Ok(Target::File(..)) | Err(_) => return Ok(None),
        };
        let infers = state
            .config_options()
            .execution
            .listing_table_factory_infer_partitions;
        let is_bare = bare_location(command).is_some() && infers;
        let folder = Folder::new(lakes, root.clone(), Selection::Stock, state);
        let list = async {
            if is_bare {
                folder.list(state).await
            } else {
                Ok(Vec::new())
            }
        };
        let declared = &command.table_partition_cols;
        let table = match format_or(list, &root, lakes).await? {
            Either::Left(format) if is_bare && declared.is_empty() => {
                Some(logged(format, root, lakes, state).await?)
            }
            Either::Left(format) => return not_plain(format),
            Either::Right(listed) => folder.open_parquet(&listed, state).await?,
        };
        let table = table.filter(|table| declared.is_empty() || *declared == table.partitions);
        Ok(table.map(|table| Arc::new(table.defined_as(command.definition.clone())) as _))
    }
}

fn not_plain<T>(format: Format) -> Result<T> {
    let (name, word) = (format.name(), format.name().to_uppercase());
    plan_err!("it is a table of {name}, whose files also hold deleted rows. Use STORED AS {word}")
}

#[async_trait]
impl TableProviderFactory for Parquet {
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
        self.0.create(session, command).await
    }
}
