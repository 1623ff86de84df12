//! Recognizes the errors that lie with a table, its store or its catalog, and not with the query.
//!
//! Such an error reaches the service inside others, in any order:
//!
//! ```text
//! Cannot open 's3://lake/t/' > its Delta log cannot be read > Generic S3 error > 503
//! ```
//!
//! So [`code`] looks through the whole chain of causes. Its answer tells a client whether to retry.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use datafusion::arrow::error::ArrowError;
use datafusion::common::DataFusionError;
use datafusion::parquet::errors::ParquetError;
use tonic::Code;

type Cause<'a> = &'a (dyn Error + 'static);

/// Returns the status of an error that lies with a table, or `None` for any other error.
pub(crate) fn code(error: &DataFusionError) -> Option<Code> {
    if let DataFusionError::ResourcesExhausted(_) = error.find_root() {
        return None;
    }
    // The innermost cause is the most specific one.
    let mut causes: Vec<_> = std::iter::successors(Some(error as Cause), source).collect();
    causes.reverse();
    // Whether a file could be fetched is asked first, since a reader takes any failure for damage.
    [of_access, of_store, of_content, of_protocol]
        .into_iter()
        .find_map(|classify| causes.iter().copied().find_map(classify))
}

/// Returns the cause of `error`. The `source` of an I/O error would skip the error that it wraps.
fn source<'a>(error: &Cause<'a>) -> Option<Cause<'a>> {
    let error: Cause<'a> = *error;
    match error.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as Cause),
        None => error.source(),
    }
}

fn as_datafusion(cause: Cause<'_>) -> Option<&DataFusionError> {
    let shared = || cause.downcast_ref::<Arc<DataFusionError>>();
    cause.downcast_ref().or_else(|| shared().map(Arc::as_ref))
}

/// Classifies a cause that says why a request or a system call failed.
fn of_access(cause: Cause<'_>) -> Option<Code> {
    if let Some(error) = cause.downcast_ref::<io::Error>() {
        use ErrorKind::*;
        return match error.kind() {
            NotFound => Some(Code::NotFound),
            PermissionDenied => Some(Code::PermissionDenied),
            ConnectionRefused
            | ConnectionReset
            | ConnectionAborted
            | NotConnected
            | TimedOut
            | HostUnreachable
            | NetworkUnreachable
            | NetworkDown
            | ResourceBusy
            | StaleNetworkFileHandle => Some(Code::Unavailable),
            StorageFull | OutOfMemory => Some(Code::ResourceExhausted),
            _ => None,
        };
    }
    if let Some(error) = cause.downcast_ref::<object_store::Error>() {
        use object_store::Error::*;
        match error {
            NotFound { .. } => return Some(Code::NotFound),
            PermissionDenied { .. } | Unauthenticated { .. } => {
                return Some(Code::PermissionDenied);
            }
            Precondition { .. } => return Some(Code::Aborted),
            _ => {}
        }
    }
    // A failed cast quotes a value, which is no evidence of anything.
    if let Some(ArrowError::CastError(_) | ArrowError::ParseError(_)) = cause.downcast_ref() {
        return None;
    }
    cause.source().is_none().then(|| of_text(cause)).flatten()
}

/// Classifies a failed read by `object_store`'s words for it. The type that holds an HTTP status is
/// private, and DataFusion's Parquet reader and a cluster pass an error on only as text.
fn of_text(cause: Cause<'_>) -> Option<Code> {
    let text = cause.to_string();
    let Some((_, rest)) = text.split_once("non-2xx status code: ") else {
        let phrases = [
            ("HTTP error: ", Code::Unavailable),
            ("No such file or directory (os error", Code::NotFound),
            ("Permission denied (os error", Code::PermissionDenied),
        ];
        let found = phrases.iter().find(|(phrase, _)| text.contains(phrase));
        return found.map(|(_, code)| *code);
    };
    Some(match rest.get(..3)?.parse::<u16>().ok()? {
        // `UNAUTHENTICATED` would tell the client that its own token is wrong.
        401 | 403 => Code::PermissionDenied,
        404 | 410 => Code::NotFound,
        412 => Code::Aborted,
        // The file is shorter than its listing, its footer or its table's log says.
        416 => Code::DataLoss,
        501 => Code::FailedPrecondition,
        408 | 429 | 500.. => Code::Unavailable,
        _ => Code::FailedPrecondition,
    })
}

/// Classifies the failure of a remote store that has no HTTP status, such as a broken connection.
fn of_store(cause: Cause<'_>) -> Option<Code> {
    match cause.downcast_ref::<object_store::Error>()? {
        object_store::Error::Generic { store, .. } if *store != "LocalFileSystem" => {
            Some(Code::Unavailable)
        }
        _ => None,
    }
}

/// Classifies a cause that says that a file or a table was fetched, but makes no sense.
fn of_content(cause: Cause<'_>) -> Option<Code> {
    if let Some(error) = cause.downcast_ref::<ParquetError>() {
        return match error {
            ParquetError::External(_) => None,
            ParquetError::NYI(_) => Some(Code::Unimplemented),
            _ => Some(Code::DataLoss),
        };
    }
    if let Some(error) = cause.downcast_ref::<ArrowError>() {
        use ArrowError::{AvroError, CsvError, IpcError, JsonError, ParquetError};
        let is_damage = matches!(
            error,
            AvroError(_) | CsvError(_) | IpcError(_) | JsonError(_) | ParquetError(_)
        );
        return is_damage.then_some(Code::DataLoss);
    }
    // Every reader puts "Cannot read" and the file's name before its errors, and every format puts
    // "Cannot open" and the table's.
    match as_datafusion(cause)? {
        DataFusionError::Context(what, why) if what.starts_with("Cannot ") => {
            match why.find_root() {
                DataFusionError::NotImplemented(_) => Some(Code::Unimplemented),
                DataFusionError::Plan(_) => Some(Code::FailedPrecondition),
                _ if what.starts_with("Cannot read ") => Some(Code::DataLoss),
                _ => Some(Code::FailedPrecondition),
            }
        }
        // DataFusion's own tables have no such context.
        DataFusionError::Plan(why) if why.starts_with("No files found at ") => {
            Some(Code::FailedPrecondition)
        }
        _ => None,
    }
}

/// Classifies a catalog's refusal of a request as invalid, or its answer that breaks the protocol.
fn of_protocol(cause: Cause<'_>) -> Option<Code> {
    let kind = cause.downcast_ref::<io::Error>()?.kind();
    matches!(kind, ErrorKind::InvalidInput | ErrorKind::InvalidData)
        .then_some(Code::FailedPrecondition)
}
