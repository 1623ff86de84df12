//! Decompresses a file, or opens the table in a zip archive.
//!
//! The compression is recognized by the file's first bytes, and never by its name. A workbook is a
//! zip archive too, but is passed on whole.

use std::io::{self, BufReader, Read};

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use zip::ZipArchive;

use super::kind::{TextFormat, is_workbook};
use super::object::BlockingObject;

/// The number of first bytes that are kept to tell compressions, formats and encodings apart.
const HEAD_BYTES: u64 = 1024;

/// A reader of a file's decompressed bytes.
pub(super) struct Unpacked<'a> {
    /// A copy of the first `HEAD_BYTES` decompressed bytes. Reading still starts at the first byte.
    pub head: Vec<u8>,
    pub is_compressed: bool,
    /// The name of the file that is read, if it lies inside a zip archive.
    pub member: Option<String>,
    object: &'a BlockingObject,
    bytes: Box<dyn Read + 'a>,
}

impl Read for Unpacked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // A few stored bytes can decompress to very many, so the check in `ObjectReader` is not
        // enough to stop soon.
        self.object.check_cancelled()?;
        self.bytes
            .read(buffer)
            .map_err(|error| match self.is_compressed {
                true => damaged(error),
                false => error,
            })
    }
}

/// Rewords a decompressor's error for the user.
fn damaged(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("the compressed file is cut short"),
        _ => io::Error::other(format!("decompressing failed: {error}")),
    }
}

/// Calls `then` with the decompressed bytes of `object`. `member` names the file to read if the
/// object is a zip archive.
///
/// The reader is passed to a callback, and not returned, because the reader of an archive's member
/// borrows the archive.
pub(super) fn unpack<T>(
    object: &BlockingObject,
    member: Option<&str>,
    then: impl FnOnce(Unpacked) -> Result<T>,
) -> Result<T> {
    let (head, stored) = peek(object.open())?;
    let compression = match head.as_slice() {
        [0x1f, 0x8b, ..] => FileCompressionType::GZIP,
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, 0x41 | 0x72, ..] => FileCompressionType::BZIP2,
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => FileCompressionType::XZ,
        // Zstandard starts with an ordinary frame or with a skippable one.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            FileCompressionType::ZSTD
        }
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => {
            drop(stored);
            return unzip(object, member, then);
        }
        _ => FileCompressionType::UNCOMPRESSED,
    };
    let (head, bytes) = match compression.is_compressed() {
        true => peek(compression.convert_read(stored)?)
            .map(|(head, all)| (head, Box::new(all) as Box<dyn Read>))
            .map_err(damaged)?,
        false => (head, Box::new(stored) as _),
    };
    then(Unpacked {
        head,
        is_compressed: compression.is_compressed(),
        member: None,
        object,
        bytes,
    })
}

/// Returns the first `HEAD_BYTES` bytes, and a reader that still gives all bytes.
fn peek<R: Read>(mut bytes: R) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut head = Vec::new();
    bytes.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), io::Cursor::new(head).chain(bytes)))
}

fn unzip<T>(
    object: &BlockingObject,
    member: Option<&str>,
    then: impl FnOnce(Unpacked) -> Result<T>,
) -> Result<T> {
    let refusal = |error| exec_datafusion_err!("the zip archive cannot be unpacked: {error}");
    let mut archive = ZipArchive::new(BufReader::new(object.open())).map_err(refusal)?;
    let names = archive.file_names().map(|name| name.map(String::from));
    let names: Vec<String> = names.collect::<Result<_, _>>().map_err(refusal)?;
    if is_workbook(&names)? {
        let (head, bytes) = peek(object.open())?;
        return then(Unpacked {
            head,
            is_compressed: false,
            member: None,
            object,
            bytes: Box::new(bytes),
        });
    }
    let index = choose(&names, member)?;
    let (head, bytes) = peek(archive.by_index(index).map_err(refusal)?).map_err(damaged)?;
    then(Unpacked {
        head,
        is_compressed: true,
        member: Some(names[index].clone()),
        object,
        bytes: Box::new(bytes),
    })
}

/// Returns the index in a zip archive's `names` of `member`, or if none was asked for, of the only
/// file that could be a table. Hidden files never count, and files with the extension of a table go
/// before all others.
fn choose(names: &[String], member: Option<&str>) -> Result<usize> {
    let is_hidden =
        |part: &str| part.starts_with('.') || part.starts_with("~$") || part == "__MACOSX";
    let is_file = |name: &str| !name.ends_with('/') && !name.split('/').any(is_hidden);
    let is_table = |name: &str| {
        name.rsplit('.')
            .next()
            .and_then(TextFormat::of_extension)
            .is_some()
    };
    let mut files: Vec<usize> = (0..names.len()).filter(|&i| is_file(&names[i])).collect();
    if let Some(index) = names.iter().position(|name| Some(name.as_str()) == member) {
        return Ok(index);
    }
    if files.iter().any(|&i| is_table(&names[i])) {
        files.retain(|&i| is_table(&names[i]));
    }
    match files[..] {
        [] => exec_err!("the zip archive has no files"),
        [only] if member.is_none() => Ok(only),
        _ => {
            let some: Vec<_> = files.iter().take(10).map(|&i| names[i].as_str()).collect();
            exec_err!(
                "the zip archive has {}: choose one with SET skyline.text.member = '{}'",
                some.join(", "),
                some[0]
            )
        }
    }
}
