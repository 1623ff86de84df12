//! Lets a query ask for a table, a view or a catalog that the server could not define when it
//! started.
//!
//! Such a name is in no catalog yet. Before a statement that uses it is checked, [`require`] asks
//! whoever holds its definition to try again, and waits for the outcome.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::{
    DataFusionError, ResolvedTableReference, Result, SharedResult, TableReference,
};
use datafusion::execution::SessionState;
use tokio::sync::{mpsc, oneshot};

/// The full name of a catalog, such as `lake`, or of a table, such as `lake.sales.orders`.
#[derive(Clone)]
pub(crate) struct FullName(pub Vec<String>);

impl FullName {
    /// Completes the name of a table with the default catalog and schema of `state`.
    pub fn of_table(table: TableReference, state: &SessionState) -> Self {
        let defaults = &state.config_options().catalog;
        Self::from(&table.resolve(&defaults.default_catalog, &defaults.default_schema))
    }

    /// Returns whether this is one of `names`, or contains one, or lies within one.
    pub fn overlaps(&self, names: &[Self]) -> bool {
        let agrees = |other: &Self| self.0.iter().zip(&other.0).all(|(a, b)| a == b);
        names.iter().any(agrees)
    }
}

impl From<&ResolvedTableReference> for FullName {
    fn from(name: &ResolvedTableReference) -> Self {
        let parts = [&name.catalog, &name.schema, &name.table];
        Self(parts.map(ToString::to_string).into())
    }
}

impl fmt::Display for FullName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("."))
    }
}

/// A request for an attempt to define a name, as the place to which the outcome is sent.
pub(crate) type AttemptRequest = oneshot::Sender<SharedResult<()>>;

/// A name whose definition failed when the server started.
pub(crate) struct DeferredName {
    pub name: FullName,
    pub requests: mpsc::UnboundedSender<AttemptRequest>,
    /// Whether an attempt has succeeded since. This is set before `requests` is closed.
    pub is_defined: AtomicBool,
}

/// The deferred names of a session. This is an extension of its configuration.
#[derive(Clone, Default)]
pub(crate) struct DeferredNames(pub Vec<Arc<DeferredName>>);

impl DeferredNames {
    /// Has each of `names` defined that is not yet, or fails with the reason why one cannot be.
    pub async fn require(&self, names: &[FullName]) -> Result<()> {
        for deferred in &self.0 {
            let is_defined = || deferred.is_defined.load(Ordering::Acquire);
            if is_defined() || !deferred.name.overlaps(names) {
                continue;
            }
            let (request, outcome) = oneshot::channel();
            // If nobody takes the request, it is dropped, which `outcome` reports.
            let _ = deferred.requests.send(request);
            let cause = match outcome.await {
                Ok(Err(cause)) => DataFusionError::Shared(cause),
                _ if is_defined() => continue,
                _ => std::io::Error::other("the tables were reloaded: try again").into(),
            };
            return Err(cause.context(format!("{} is not available", deferred.name)));
        }
        Ok(())
    }
}

/// Has `table` or its catalog defined if it is deferred, or fails with the reason why it cannot be.
pub(super) async fn require(table: &ResolvedTableReference, state: &SessionState) -> Result<()> {
    match state.config().get_extension::<DeferredNames>() {
        Some(deferred) => deferred.require(&[table.into()]).await,
        None => Ok(()),
    }
}

/// Does what [`require`] does for each deferred catalog, or only for `catalog`. A listing would
/// otherwise show a catalog that is down as one without tables.
pub(super) async fn require_catalogs(catalog: Option<&str>, state: &SessionState) -> Result<()> {
    let Some(deferred) = state.config().get_extension::<DeferredNames>() else {
        return Ok(());
    };
    let is_wanted =
        |name: &FullName| matches!(&name.0[..], [one] if catalog.is_none_or(|c| c == one));
    let names = deferred.0.iter().map(|one| one.name.clone());
    deferred
        .require(&Vec::from_iter(names.filter(is_wanted)))
        .await
}
