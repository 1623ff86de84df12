//! Reads a file on local disk directly, since a small read costs far less than a trip through
//! `object_store`.

use std::path::Path;
use std::time::SystemTime;
use std::{fs, io};

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::physical_plan::metrics::Count;
use object_store::ObjectMeta;

/// Returns the error for a file that is no longer the version that was listed.
pub(super) fn changed<T>() -> Result<T> {
    exec_err!("the file changed after it was listed; run the query again")
}

/// Returns the inode at `path`, which tells a file from another that has taken its path. Returns
/// `None` if there is no such file, or if the system has no inodes.
pub(super) fn inode(path: &Path) -> Option<u64> {
    #[cfg(unix)]
    return (fs::metadata(path).as_ref().ok()).map(std::os::unix::fs::MetadataExt::ino);
    #[cfg(not(unix))]
    fs::metadata(path).ok().and(None)
}

/// An open local file that is read at explicit offsets.
pub(super) struct LocalFile {
    file: fs::File,
    /// The size and the modification time that the file had when it was listed.
    listed: (u64, SystemTime),
    bytes_read: Count,
}

impl LocalFile {
    /// Opens the file at `path`, and fails if it is not the version that was `listed`.
    pub fn open(path: &Path, listed: &ObjectMeta, bytes_read: Count) -> Result<Self> {
        let file = Self {
            file: fs::File::open(path)?,
            listed: (listed.size, listed.last_modified.into()),
            bytes_read,
        };
        file.check_unchanged()?;
        Ok(file)
    }

    pub fn len(&self) -> u64 {
        self.listed.0
    }

    /// Fails if the file's size or modification time differs from the listed one.
    pub fn check_unchanged(&self) -> Result<()> {
        let metadata = self.file.metadata()?;
        if (metadata.len(), metadata.modified()?) != self.listed {
            return changed();
        }
        Ok(())
    }

    /// Reads exactly `len` bytes at `offset`. The range is checked before memory is allocated,
    /// since a damaged file may give any length.
    pub fn read(&self, offset: u64, len: usize) -> Result<Bytes> {
        if offset.saturating_add(len as u64) > self.len() {
            return exec_err!("{len} bytes at byte {offset} lie past the end of the file");
        }
        self.bytes_read.add(len);
        Ok(read_at(&self.file, offset, len)?.into())
    }
}

/// Reads `len` bytes at `offset` into uninitialized memory. The standard library would need the
/// buffer zeroed, which takes a third as long as the read.
#[cfg(unix)]
fn read_at(file: &fs::File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len);
    while bytes.len() < len {
        let next = offset + bytes.len() as u64;
        match rustix::io::pread(file, rustix::buffer::spare_capacity(&mut bytes), next) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
    bytes.truncate(len);
    Ok(bytes)
}

#[cfg(not(unix))]
fn read_at(mut file: &fs::File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    io::Seek::seek(&mut file, io::SeekFrom::Start(offset))?;
    io::Read::read_exact(&mut file, &mut bytes)?;
    Ok(bytes)
}
