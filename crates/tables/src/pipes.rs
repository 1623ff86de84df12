//! Standard input and named pipes as tables.
//!
//! A pipe can be read only once, but a table is read at least twice: for its schema, and for its
//! rows. So each pipe is copied to a temporary file that lasts as long as the session.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, exec_err};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tempfile::TempDir;

/// The names that stand for standard input.
const STANDARD_INPUT: [&str; 3] = ["-", "/dev/stdin", "/dev/fd/0"];

/// The task that copies one pipe, and gives the temporary folder with the copy. The task goes on if
/// the query that began it is cancelled, so that the next query gets all of the rows.
type Copying = Shared<BoxFuture<'static, Result<Arc<TempDir>, Arc<DataFusionError>>>>;

/// The copies that a session has made or is making, by the name of the pipe.
#[derive(Debug, Default)]
pub(super) struct Pipes(Mutex<HashMap<String, Copying>>);

impl Pipes {
    /// Returns whether `name` is standard input or a named pipe.
    pub fn is_pipe(name: &str) -> bool {
        #[cfg(unix)]
        if std::fs::metadata(name)
            .is_ok_and(|file| std::os::unix::fs::FileTypeExt::is_fifo(&file.file_type()))
        {
            return true;
        }
        STANDARD_INPUT.contains(&name)
    }

    /// Returns the path of a file with all that came through the pipe `name`. The first call starts
    /// the copy, and every call waits for its end.
    pub async fn copy_of(&self, name: &str) -> Result<PathBuf> {
        let pipe = (!STANDARD_INPUT.contains(&name)).then(|| PathBuf::from(name));
        let key = if pipe.is_some() {
            name
        } else {
            "standard input"
        };
        // The copy has the pipe's file name, so that an extension still tells its format.
        let file = Path::new(key).file_name().unwrap_or_default().to_owned();
        let start = || {
            let file = PathBuf::from(&file);
            let task = tokio::task::spawn_blocking(move || copy(pipe, &file));
            let finish = async { task.await.map_err(io::Error::other)?.map(Arc::new) };
            finish
                .map(|result| result.map_err(Arc::new))
                .boxed()
                .shared()
        };
        let copying = self
            .0
            .lock()
            .entry(key.to_owned())
            .or_insert_with(start)
            .clone();
        Ok(copying
            .await
            .map_err(DataFusionError::Shared)?
            .path()
            .join(file))
    }

    /// Returns whether `file` is the copy of a pipe, which no other machine can read.
    pub fn holds(&self, file: &Path) -> bool {
        let is_in = |copying: &Copying| matches!(copying.peek(), Some(Ok(folder)) if file.starts_with(folder.path()));
        self.0.lock().values().any(is_in)
    }
}

/// Copies `pipe`, or standard input if that is `None`, to the file `name` in a new temporary
/// folder.
fn copy(pipe: Option<PathBuf>, name: &Path) -> Result<TempDir> {
    let folder = tempfile::Builder::new().prefix("skyline-").tempdir()?;
    // Other users may look into the folder, but only its owner can read a `NamedTempFile`.
    let mut file = tempfile::NamedTempFile::new_in(&folder)?;
    let copied = match pipe {
        Some(pipe) => io::copy(&mut File::open(pipe)?, &mut file)?,
        None if io::stdin().is_terminal() => {
            return exec_err!("standard input is a terminal: pipe a file into it");
        }
        None => io::copy(&mut io::stdin(), &mut file)?,
    };
    if copied == 0 {
        return exec_err!(
            "nothing came through it. If the SQL came that way, give it with -c or -f instead"
        );
    }
    file.persist(folder.path().join(name))
        .map_err(io::Error::from)?;
    Ok(folder)
}
