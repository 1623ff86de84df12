//! Opens the table that a name in `FROM` stands for.
//!
//! [`Target::of`] decides whether the name is a file, a folder or a pattern. [`open_by_name`] then
//! hands the target to the module of its format: `folder`, `delta` or `iceberg`.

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
use super::detect::{self, FoundLog, TableFormat};
use super::env::TableEnv;
use super::file_kind::FileKind;
use super::folder::{Folder, Selection};
use super::pipes::Pipes;
use crate::provider::ManifestTable;

/// What a name stands for in its store.
pub(super) enum Target {
    /// One file, which is known to exist.
    File(Address, ObjectMeta),
    /// A folder, which may turn out to be empty or missing.
    Folder(Address),
    /// The deepest folder of the name that has no wildcard, and the pattern for paths below it.
    Pattern(Address, Pattern),
}

impl Target {
    /// Resolves `name` by asking its store. The first reading that fits wins:
    ///
    /// 1. the file with exactly that name, which is all that a web URL can be;
    /// 2. the folder with exactly that name;
    /// 3. a glob pattern, if the name has a wildcard;
    /// 4. the file or folder that has `/` where the name has `//`.
    pub async fn of(name: &str, env: &TableEnv) -> Result<Self> {
        let literal = Address::parse(name)?;
        let store = env.store(&literal)?;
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
        // A name that an existing folder has means that folder, even if it looks like a pattern.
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
        // A pattern that ends in a slash matches folders, and stands for all the files in them.
        let below = if is_folder { "**/*" } else { "" };
        let pattern = Pattern::new(&format!("{pattern}{below}"));
        Ok(Self::Pattern(
            Address::parse(if base.is_empty() { "./" } else { base })?,
            pattern.map_err(|error| plan_datafusion_err!("{error}"))?,
        ))
    }
}

/// Returns the metadata of the file at `address`, or `None` if there is no file there.
async fn file(store: &Arc<dyn ObjectStore>, address: &Address) -> Result<Option<ObjectMeta>> {
    if address.path.is_root() {
        return Ok(None);
    }
    match store.head(&address.path).await {
        // Some remote stores answer for a folder as if it were an empty file.
        Ok(meta) => Ok(Some(meta).filter(|meta| meta.size > 0 || address.is_local())),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Returns whether the file starts with the magic bytes of plain or encrypted Parquet.
async fn starts_as_parquet(store: &Arc<dyn ObjectStore>, file: &ObjectMeta) -> Result<bool> {
    Ok(file.size >= 4
        && matches!(
            &store.get_range(&file.location, 0..4).await?[..],
            b"PAR1" | b"PARE"
        ))
}

/// Opens the file, folder, pattern, pipe, Delta table or Iceberg table that `name` stands for.
pub(super) async fn open_by_name(
    name: &str,
    env: &Arc<TableEnv>,
    state: &SessionState,
) -> Result<Arc<dyn TableProvider>> {
    let folder = |address, selection| Folder::new(env, address, selection, state);
    // A bare word may be the name of a table that is being created. So it is never read as a pipe,
    // or as a text file of unknown format.
    let is_bare = !name.contains(['/', '\\', '.']) && name != "-";
    let target = match !is_bare && Pipes::is_pipe(name) {
        true => Target::of(&env.pipes.copy_of(name).await?.to_string_lossy(), env).await?,
        false => Target::of(name, env).await?,
    };
    match target {
        Target::File(file, _) if detect::is_iceberg_metadata(file.name()) => Ok(Arc::new(
            open_logged(TableFormat::Iceberg.into(), file, env, state).await?,
        )),
        Target::File(file, meta) => {
            let is_text = !is_bare
                && FileKind::of(file.name()).is_none()
                && !starts_as_parquet(&env.store(&file)?, &meta).await?;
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
                env.store(&base)?,
                folder(base.clone(), Selection::Pattern(pattern)),
            );
            let (listed, ()) =
                try_join(folder.list(state), detect::check_above(&store, &base)).await?;
            folder.open(listed, state).await
        }
        Target::Folder(root) => {
            let folder = folder(root.clone(), Selection::All);
            match log_or(folder.list(state), &root, env).await? {
                Either::Left(log) => Ok(Arc::new(open_logged(log, root, env, state).await?)),
                Either::Right(listed) => folder.open(listed, state).await,
            }
        }
    }
}

/// Returns the log in the folder `root`, or the result of `work` if there is no log.
///
/// `work`, which is usually the folder's listing, runs while the log is looked for, so a plain
/// folder does not wait for the two in turn. If a log is found, `work` is dropped and any error
/// from it is ignored. Fails if `root` lies inside a table with a log.
pub(super) async fn log_or<T>(
    work: impl Future<Output = Result<T>>,
    root: &Address,
    env: &TableEnv,
) -> Result<Either<FoundLog, T>> {
    let store = env.store(root)?;
    let probe = pin!(try_join(
        detect::probe(&store, root),
        detect::check_above(&store, root)
    ));
    let work = pin!(work);
    match select(probe, work).await {
        Either::Left((found, work)) => match found?.0 {
            Some(log) => Ok(Either::Left(log)),
            None => work.await.map(Either::Right),
        },
        Either::Right((done, probe)) => match probe.await?.0 {
            Some(log) => Ok(Either::Left(log)),
            None => done.map(Either::Right),
        },
    }
}

/// Opens a Delta table by its folder, or an Iceberg table by its folder or its metadata file.
#[cfg_attr(
    not(any(feature = "delta", feature = "iceberg")),
    expect(unused_variables)
)]
pub(super) async fn open_logged(
    log: FoundLog,
    address: Address,
    env: &Arc<TableEnv>,
    state: &SessionState,
) -> Result<ManifestTable> {
    match log.format {
        #[cfg(feature = "delta")]
        TableFormat::Delta => super::delta::open(address, log.listing, env, state).await,
        #[cfg(feature = "iceberg")]
        TableFormat::Iceberg => super::iceberg::open(address, env, state).await,
        other => not_impl_err!(
            "it is a table of {}: build datafusion-skyline with the feature `{}`",
            other.name(),
            other.name().to_lowercase()
        ),
    }
}
