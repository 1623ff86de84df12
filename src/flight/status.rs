//! Converts errors to gRPC statuses, whose code tells a client what kind of failure it was.

use datafusion::arrow::error::ArrowError;
use datafusion::common::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;
use tonic::{Code, Status};

use super::fault;

/// The length at which a status message is cut. A status travels in a header, and clients refuse
/// headers above 8 KiB.
const MOST_MESSAGE_BYTES: usize = 2000;

/// Returns an `INVALID_ARGUMENT` status with the message of `error`.
pub(super) fn invalid(error: impl ToString) -> Status {
    status(Code::InvalidArgument, &error.to_string())
}

/// Returns the status for `error`, with a code that follows from its causes.
pub(super) fn of(error: impl Into<DataFusionError>) -> Status {
    use DataFusionError::*;
    let error = error.into();
    let code = match error.find_root() {
        SQL(error, _) if **error == ParserError::RecursionLimitExceeded => {
            return invalid("the statement is nested too deeply");
        }
        // Only planning shows that an attached catalog lacks a table, and DataFusion words that.
        Plan(text) if text.starts_with("table '") && text.ends_with("' not found") => {
            Code::NotFound
        }
        SQL(..) | Plan(_) | SchemaError(..) | Configuration(_) => Code::InvalidArgument,
        ArrowError(error, _) if is_about_values(error) => Code::InvalidArgument,
        NotImplemented(_) => Code::Unimplemented,
        ResourcesExhausted(_) => Code::ResourceExhausted,
        ObjectStore(_) | IoError(_) => Code::Unavailable,
        Execution(_) => Code::Unknown,
        _ => Code::Internal,
    };
    let code = fault::code(&error).unwrap_or(code);
    let short = crate::sql::unknown_column(&error).map(|short| format!("Schema error: {short}"));
    status(code, &short.unwrap_or_else(|| error.strip_backtrace()))
}

/// Returns a status whose message is cut to [`MOST_MESSAGE_BYTES`].
pub(super) fn status(code: Code, message: &str) -> Status {
    Status::new(
        code,
        &message[..message.floor_char_boundary(MOST_MESSAGE_BYTES)],
    )
}

/// Returns whether `error` comes from a query's values, as a failed cast does, and not from a fault
/// of the server.
fn is_about_values(error: &ArrowError) -> bool {
    use ArrowError::*;
    matches!(
        error,
        CastError(_)
            | ParseError(_)
            | DivideByZero
            | ArithmeticOverflow(_)
            | InvalidArgumentError(_)
    )
}
