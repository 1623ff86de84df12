//! Finds the current metadata file of an Iceberg table.
//!
//! Only a catalog knows that file for sure. Without one, it is the file that `version-hint.text`
//! names, or else the file with the highest version.

use datafusion::common::{Result, plan_err};

use super::paths::fetch;
use crate::address::Address;
use crate::detect::is_iceberg_metadata;
use crate::env::TableEnv;
use crate::listing;
use skyline_scan::Progress;

const HINT: &str = "version-hint.text";

/// Returns the version in a name such as `v7.metadata.json` or `00007-<uuid>.metadata.json`.
fn version(name: &str) -> Option<u64> {
    name.trim_start_matches('v')
        .split(['-', '.'])
        .next()?
        .parse()
        .ok()
}

/// Returns the metadata file to read for `address`, which is a table's folder or that file itself.
///
/// Also returns a warning if there was no hint, or if the hint lags behind the highest version.
pub(super) async fn metadata(
    env: &TableEnv,
    address: &Address,
    progress: &Progress,
) -> Result<(Address, Option<String>)> {
    if is_iceberg_metadata(address.name()) {
        return Ok((address.clone(), None));
    }
    let folder = address.join("metadata")?;
    let listed = listing::list(&env.store(&folder)?, &folder, &[], progress).await?;
    let all = || listed.iter().map(|file| folder.below(&file.location));
    let names = || all().filter(|name| is_iceberg_metadata(name) && !name.contains('/'));
    let Some(highest) = names().filter_map(version).max() else {
        return plan_err!("it has no metadata/<version>.metadata.json, so it is no Iceberg table");
    };

    let mut hint = None;
    if all().any(|name| name == HINT) {
        let text = fetch(env, &folder.join(HINT)?).await?;
        let text = String::from_utf8_lossy(&text);
        hint = text
            .trim_start_matches('\u{feff}')
            .trim()
            .rsplit('/')
            .next()
            .map(str::to_owned);
    }
    // A hint is a version number, or the name of a file with or without its extension.
    let is_chosen = |name: &&str| match hint.as_deref().map(|hint| (hint, hint.parse().ok())) {
        None => version(name) == Some(highest),
        Some((_, Some(number))) => version(name) == Some(number),
        Some((hint, None)) => *name == hint || name.split('.').next() == Some(hint),
    };
    let name = match (
        names().filter(is_chosen).collect::<Vec<_>>().as_slice(),
        &hint,
    ) {
        ([name], _) => *name,
        ([], hint) => {
            let hint = hint.as_deref().unwrap_or_default();
            return plan_err!("metadata/{HINT} says '{hint}', which is no metadata file there");
        }
        (several, _) => {
            let several = several.join(" and ");
            return plan_err!(
                "{several} are of one version. Name the metadata file that your catalog has"
            );
        }
    };
    let doubt = match &hint {
        None => Some(format!(
            "The version of the Iceberg table is a guess: {name} has the highest number, but may be \
             a commit that failed. To be sure, ATTACH the table's catalog, or name its metadata file."
        )),
        Some(_) if version(name) < Some(highest) => Some(format!(
            "The Iceberg table's {HINT} names {name}, though there is a version {highest}."
        )),
        Some(_) => None,
    };
    Ok((folder.join(name)?, doubt))
}
