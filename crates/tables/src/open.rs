//! From a name in `FROM` to its table.

use std::pin::pin;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, not_impl_err, plan_datafusion_err};
use datafusion::execution::SessionState;
use futures::TryStreamExt;
use futures::future::{Either, select, try_join};
use glob::Pattern;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};

use super::address::Address;
use super::detect::{self, Format};
use super::folder::{Folder, Selection};
use super::format::Kind;
use super::lakes::Lakes;
use super::pipes::Pipes;
use crate::provider::ManifestTable;

/// What a name stands for.
pub(super) enum Target {
    File(Address, ObjectMeta),
    Folder(Address),
    Pattern(Address, Pattern),
}

impl Target {
    pub async fn of(name: &str, lakes: &Lakes) -> Result<Self> {
        let literal = Address::parse(name)?;
        let store = lakes.store(&literal)?;
        if literal.is_web() {
            let meta = store.head(&literal.path).await?;
            return Ok(Self::File(literal, meta));
        }
        let (wildcard, collapsed) = (name.find(['*', '?', '[']), literal.collapsed());
        let is_plain = wildcard.is_none() && collapsed == literal;
        let is_folder = name.ends_with('/');
        if !is_folder && let Some(meta) = file(&store, &literal).await? {
            return Ok(Self::File(literal, meta));
        }
        // A name that something has means that thing, even if it could be a pattern.
        if is_plain || store.list(Some(&literal.path)).try_next().await?.is_some() {
            return Ok(Self::Folder(literal));
        }
        let Some(wildcard) = wildcard else {
            return Ok(match file(&store, &collapsed).await? {
                Some(meta) => Self::File(collapsed, meta),
                None => Self::Folder(collapsed),
            });
        };
        let (base, pattern) =
            name.split_at(name[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
        // A pattern for folders stands for all that is in them.
        let below = if is_folder { "**/*" } else { "" };
        let pattern = Pattern::new(&format!("{pattern}{below}"));
        Ok(Self::Pattern(
            Address::parse(if base.is_empty() { "./" } else { base })?,
            pattern.map_err(|error| plan_datafusion_err!("{error}"))?,
        ))
    }
}

async fn file(store: &Arc<dyn ObjectStore>, address: &Address) -> Result<Option<ObjectMeta>> {
    if address.path.is_root() {
        return Ok(None);
    }
    match store.head(&address.path).await {
        // Some stores answer for a folder as for an empty file.
        Ok(meta) => Ok(Some(meta).filter(|meta| meta.size > 0 || address.is_local())),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

async fn starts_as_parquet(store: &Arc<dyn ObjectStore>, file: &ObjectMeta) -> Result<bool> {
    Ok(file.size >= 4
        && matches!(
            &store.get_range(&file.location, 0..4).await?[..],
            b"PAR1" | b"PARE"
        ))
}

pub(super) async fn by_name(
    name: &str,
    lakes: &Arc<Lakes>,
    state: &SessionState,
) -> Result<Arc<dyn TableProvider>> {
    let folder = |address, selection| Folder::new(lakes, address, selection, state);
    // A bare word may be the name of a table that is being created, and is not taken for any file.
    let is_bare = !name.contains(['/', '\\', '.']) && name != "-";
    let target = match !is_bare && Pipes::is_pipe(name) {
        true => Target::of(&lakes.pipes.copy_of(name).await?.to_string_lossy(), lakes).await?,
        false => Target::of(name, lakes).await?,
    };
    match target {
        Target::File(file, _) if detect::is_iceberg_metadata(file.name()) => {
            Ok(Arc::new(logged(Format::Iceberg, file, lakes, state).await?))
        }
        Target::File(file, meta) => {
            let is_text = !is_bare
                && Kind::of(file.name()).is_none()
                && !starts_as_parquet(&lakes.store(&file)?, &meta).await?;
            match is_text {
                true => {
                    folder(file, Selection::File)
                        .open_text(&[meta], state)
                        .await
                }
                false => folder(file, Selection::File).open(vec![meta], state).await,
            }
        }
        Target::Pattern(base, pattern) => {
            let (store, folder) = (
                lakes.store(&base)?,
                folder(base.clone(), Selection::Pattern(pattern)),
            );
            let (listed, ()) =
                try_join(folder.list(state), detect::check_above(&store, &base)).await?;
            folder.open(listed, state).await
        }
        Target::Folder(root) => {
            let folder = folder(root.clone(), Selection::All);
            match format_or(folder.list(state), &root, lakes).await? {
                Either::Left(format) => Ok(Arc::new(logged(format, root, lakes, state).await?)),
                Either::Right(listed) => folder.open(listed, state).await,
            }
        }
    }
}

/// The format of a folder's log. If it has none, the result of some work that starts meanwhile.
pub(super) async fn format_or<T>(
    work: impl Future<Output = Result<T>>,
    root: &Address,
    lakes: &Lakes,
) -> Result<Either<Format, T>> {
    let store = lakes.store(root)?;
    let probe = pin!(try_join(
        detect::probe(&store, root),
        detect::check_above(&store, root)
    ));
    let work = pin!(work);
    match select(probe, work).await {
        Either::Left((found, work)) => match found?.0 {
            Some(format) => Ok(Either::Left(format)),
            None => work.await.map(Either::Right),
        },
        Either::Right((done, probe)) => match probe.await?.0 {
            Some(format) => Ok(Either::Left(format)),
            None => done.map(Either::Right),
        },
    }
}

/// A Delta table by its folder, or an Iceberg table by its folder or its metadata file.
#[cfg_attr(
    not(any(feature = "delta", feature = "iceberg")),
    expect(unused_variables)
)]
pub(super) async fn logged(
    format: Format,
    address: Address,
    lakes: &Arc<Lakes>,
    state: &SessionState,
) -> Result<ManifestTable> {
    match format {
        #[cfg(feature = "delta")]
        Format::Delta => super::delta::open(address, lakes, state).await,
        #[cfg(feature = "iceberg")]
        Format::Iceberg => super::iceberg::open(address, lakes, state).await,
        other => not_impl_err!(
            "it is a table of {}: build datafusion-skyline with the feature `{}`",
            other.name(),
            other.name().to_lowercase()
        ),
    }
}
