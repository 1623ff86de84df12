//! Fetches the names in attached catalogs for Flight SQL's metadata commands.

use arrow_flight::sql::Command;
use datafusion::execution::SessionState;
use skyline_tables::{ListingDepth, list_catalogs};

use super::catalog::is_like;
use super::{Result, status};

/// Returns `state` with the part of each attached catalog that `command` asks about, as it is now.
pub(super) async fn listed_for(command: &Command, state: &SessionState) -> Result<SessionState> {
    let mut state = state.clone();
    let (depth, catalog, patterns) = match command {
        Command::CommandGetDbSchemas(asked) => (
            ListingDepth::Schemas,
            &asked.catalog,
            [&asked.db_schema_filter_pattern, &None],
        ),
        Command::CommandGetTables(asked) => (
            match asked.include_schema {
                true => ListingDepth::Columns,
                false => ListingDepth::Tables,
            },
            &asked.catalog,
            [
                &asked.db_schema_filter_pattern,
                &asked.table_name_filter_pattern,
            ],
        ),
        // An attached table has no keys, so no catalog need be asked.
        Command::CommandGetPrimaryKeys(_) => {
            let unlisted = list_catalogs(&state, ListingDepth::Schemas, &|_| false).await;
            state.register_catalog_list(unlisted.map_err(status::of)?);
            return Ok(state);
        }
        _ => return Ok(state),
    };
    let wanted = |names: &[&str]| {
        let mut below = names[1..].iter().zip(patterns);
        catalog.as_deref().is_none_or(|wanted| wanted == names[0])
            && below.all(|(name, pattern)| is_like(name, pattern.as_deref()))
    };
    let listed = list_catalogs(&state, depth, &wanted).await;
    state.register_catalog_list(listed.map_err(status::of)?);
    Ok(state)
}
