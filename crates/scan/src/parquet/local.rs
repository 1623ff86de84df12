//! A file on local disk, where small reads cost far less than a trip through the store.

use std::path::Path;
use std::time::SystemTime;
use std::{fs, io};

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::physical_plan::metrics::Count;
use object_store::ObjectMeta;

pub(super) fn changed<T>() -> Result<T> {
    exec_err!("the file changed after it was listed; run the query again")
}

/// Tells a file from another that has taken its path, where the system can.
pub(super) fn inode(path: &Path) -> Option<u64> {
    #[cfg(unix)]
    return (fs::metadata(path).as_ref().ok()).map(std::os::unix::fs::MetadataExt::ino);
    #[cfg(not(unix))]
    fs::metadata(path).ok().and(None)
}

pub(super) struct LocalFile {
    file: fs::File,
    listed: (u64, SystemTime),
    bytes_read: Count,
}

impl LocalFile {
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

    pub fn check_unchanged(&self) -> Result<()> {
        let metadata = self.file.metadata()?;
        if (metadata.len(), metadata.modified()?) != self.listed {
            return changed();
        }
        Ok(())
    }

    pub fn read(&self, offset: u64, len: usize) -> Result<Bytes> {
        if offset.saturating_add(len as u64) > self.len() {
            return exec_err!("{len} bytes at byte {offset} lie past the end of the file");
        }
        self.bytes_read.add(len);
        Ok(read_at(&self.file, offset, len)?.into())
    }
}

/// The standard library would need the buffer zeroed, which takes a third as long as the read.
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
