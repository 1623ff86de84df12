//! Standard input and named pipes as tables. They can be read only once, and a table is read at
//! least twice, so each is copied to a temporary file that lasts as long as the session.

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

const STANDARD_INPUT: [&str; 3] = ["-", "/dev/stdin", "/dev/fd/0"];

/// It goes on if the query that began it is cancelled, so that the next gets all of the rows.
type Copying = Shared<BoxFuture<'static, Result<Arc<TempDir>, Arc<DataFusionError>>>>;

#[derive(Debug, Default)]
pub(super) struct Pipes(Mutex<HashMap<String, Copying>>);

impl Pipes {
    pub fn is_pipe(name: &str) -> bool {
        #[cfg(unix)]
        if std::fs::metadata(name)
            .is_ok_and(|file| std::os::unix::fs::FileTypeExt::is_fifo(&file.file_type()))
        {
            return true;
        }
        STANDARD_INPUT.contains(&name)
    }

    /// The file that has all that came through the pipe.
    pub async fn copy_of(&self, name: &str) -> Result<PathBuf> {
        let pipe = (!STANDARD_INPUT.contains(&name)).then(|| PathBuf::from(name));
        let key = if pipe.is_some() {
            name
        } else {
            "standard input"
        };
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

    /// Whether the file is such a copy, which no other machine can read.
    pub fn holds(&self, file: &Path) -> bool {
        let is_in = |copying: &Copying| matches!(copying.peek(), Some(Ok(folder)) if file.starts_with(folder.path()));
        self.0.lock().values().any(is_in)
    }
}

fn copy(pipe: Option<PathBuf>, name: &Path) -> Result<TempDir> {
    let folder = tempfile::Builder::new().prefix("skyline-").tempdir()?;
    // Others may look into the folder, but not into a file made in this way.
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
