//! The kinds of table that Python can give to a session, and their registration.

use std::sync::Arc;

use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::{Result, TableReference};
use datafusion::prelude::SessionContext;

use super::query::Batches;
use super::{DeferredTable, ParquetFiles};

/// Where the rows of a table come from.
pub enum Source {
    /// Rows in memory.
    Rows(Batches),
    /// An absolute path or a URL, which means what it would in `FROM`.
    Path(String),
    /// A list of local files.
    Files(ParquetFiles),
    /// Another library, which computes the columns that a query needs.
    Deferred(DeferredTable),
}

impl Source {
    async fn open(&self, context: &SessionContext) -> Result<Arc<dyn TableProvider>> {
        Ok(match self {
            Self::Rows((schema, batches)) => {
                Arc::new(MemTable::try_new(schema.clone(), vec![batches.clone()])?)
            }
            Self::Path(path) => (context.table_provider(TableReference::bare(&**path))).await?,
            Self::Files(files) => Arc::new(files.clone()),
            Self::Deferred(table) => Arc::new(table.clone()),
        })
    }
}

/// Registers each table under its name, in the place of any that has that name.
///
/// SQL lowercases unquoted names, so `FROM Hotels` looks for `hotels`. A table is therefore
/// registered in lower case too, unless another table has that name.
pub(super) async fn register(context: &SessionContext, tables: &[(String, Source)]) -> Result<()> {
    for (name, source) in tables {
        let table = source.open(context).await?;
        let lower = name.to_ascii_lowercase();
        let old = registered(context, name).await?;
        let is_lower_free = match registered(context, &lower).await? {
            Some(other) => old.is_some_and(|old| Arc::ptr_eq(&old, &other)),
            None => true,
        };
        for name in [Some(name), is_lower_free.then_some(&lower)]
            .into_iter()
            .flatten()
        {
            let name = TableReference::bare(name.as_str());
            context.deregister_table(name.clone())?;
            context.register_table(name, table.clone())?;
        }
    }
    Ok(())
}

/// Returns the table or view that is registered as `name`. A folder of that name does not count.
async fn registered(
    context: &SessionContext,
    name: &str,
) -> Result<Option<Arc<dyn TableProvider>>> {
    let name = TableReference::bare(name);
    match context.table_exist(name.clone())? {
        true => context.table_provider(name).await.map(Some),
        false => Ok(None),
    }
}
