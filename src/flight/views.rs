//! A client's temporary views, as its connection keeps them and its tickets carry them.
//!
//! A view is kept as the text of its `CREATE`, and is checked and planned anew by each statement
//! that reads it. So it holds no table open, follows the server's tables when they change, and can
//! reach only what a query could reach at that moment.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::{ResolvedTableReference, TableReference};
use prost::Message;
use tonic::Status;

use super::Result;
use super::connection::ClientState;

/// The most temporary views of one client.
const MOST_VIEWS: usize = 100;
/// The most bytes of one client's temporary views together. A ticket may have to carry them all,
/// and must fit in a message.
const MOST_BYTES: usize = 1 << 20;

/// The definition of one temporary view.
#[derive(Clone, Message)]
pub(super) struct View {
    /// The `CREATE` statement, as the client wrote it.
    #[prost(string, tag = "1")]
    pub sql: String,
    /// The view's name, which `catalog` and `schema` qualify.
    #[prost(string, tag = "2")]
    pub table: String,
    #[prost(string, tag = "3")]
    pub catalog: String,
    #[prost(string, tag = "4")]
    pub schema: String,
    /// The catalog in which short names in `sql` are looked up. It is the client's catalog at the
    /// time of the `CREATE`, so that a later choice does not change what the view reads.
    #[prost(string, tag = "5")]
    pub default_catalog: String,
    /// The schema in which short names in `sql` are looked up.
    #[prost(string, tag = "6")]
    pub default_schema: String,
}

impl View {
    pub fn name(&self) -> ResolvedTableReference {
        TableReference::bare(self.table.as_str()).resolve(&self.catalog, &self.schema)
    }
}

/// A set of temporary views, by name.
#[derive(Clone, Debug, Default)]
pub(super) struct Views(BTreeMap<ResolvedTableReference, Arc<View>>);

impl Views {
    /// Returns a copy of the views that the connection of `client` has now.
    pub fn of(client: &ClientState) -> Self {
        let views = client.views.as_ref();
        views.map(|views| views.lock().clone()).unwrap_or_default()
    }

    pub fn get(&self, name: &ResolvedTableReference) -> Option<&Arc<View>> {
        self.0.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<View>> {
        self.0.values()
    }

    /// Adds `view`, or replaces the view of its name. Fails if the set would pass its limits.
    pub fn insert(&mut self, view: View) -> Result<()> {
        let name = view.name();
        let others = self.0.iter().filter(|(other, _)| **other != name);
        let sizes: Vec<_> = others.map(|(_, other)| other.encoded_len()).collect();
        if sizes.len() >= MOST_VIEWS
            || sizes.iter().sum::<usize>() + view.encoded_len() > MOST_BYTES
        {
            return Err(Status::failed_precondition(format!(
                "a client may have {MOST_VIEWS} temporary views, of {MOST_BYTES} bytes together: \
                 drop one first"
            )));
        }
        self.0.insert(name, Arc::new(view));
        Ok(())
    }

    pub fn remove(&mut self, name: &ResolvedTableReference) {
        self.0.remove(name);
    }

    /// Adds the views of a ticket, which take the place of any of the same name. Fails if they
    /// alone pass the limits, as they can only in a ticket that this server did not issue.
    pub fn with_those_of_ticket(mut self, views: &[View]) -> Result<Self> {
        let mut carried = Self::default();
        for view in views {
            carried.insert(view.clone())?;
        }
        self.0.extend(carried.0);
        Ok(self)
    }
}
