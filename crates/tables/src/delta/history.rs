//! Finds the snapshot of a Delta table that time travel asks for.

use datafusion::common::{Result, plan_err};
use delta_kernel::history_manager::error::{LogHistoryError, NearestTimestamp};
use delta_kernel::history_manager::{HistoryCommitType, get_earliest_commit, latest_version_as_of};
use delta_kernel::{KernelError, Snapshot, SnapshotRef, Version};

use super::kernel::{KernelCall, kernel_error};
use crate::as_of::AsOf;

/// Returns the snapshot of `version`, or else the latest. This blocks, so it must run in
/// `DeltaKernel::run`.
pub(super) fn snapshot(version: Option<Version>, call: &KernelCall) -> Result<SnapshotRef> {
    let mut builder =
        Snapshot::builder_for(&call.url).with_cancellation_token(call.cancellation.clone());
    if let Some(version) = version {
        builder = builder.at_version(version);
    }
    builder.build(call.engine.as_ref()).map_err(kernel_error)
}

/// Returns the snapshot that `as_of` names, given the `latest` one. This blocks too.
pub(super) fn rewind(latest: SnapshotRef, as_of: &AsOf, call: &KernelCall) -> Result<SnapshotRef> {
    let (engine, last) = (call.engine.as_ref(), latest.version());
    let version = match as_of {
        AsOf::Time(millis) => version_at(&latest, *millis, call)?,
        AsOf::Name(_) => {
            return plan_err!(
                "a Delta version is a number, and Delta has no branch or tag {as_of}"
            );
        }
        AsOf::Number(number) => match Version::try_from(*number) {
            Ok(version) if version <= last => version,
            _ => return plan_err!("it has no version {number}: its latest version is {last}"),
        },
    };
    if version == last {
        return Ok(latest);
    }
    snapshot(Some(version), call).or_else(|error| {
        let log = &latest.log_segment().log_root;
        match get_earliest_commit(engine, log, None, HistoryCommitType::Recreatable) {
            Ok(first) if version < first => plan_err!(
                "version {version} has expired: its log now has the versions {first} to {last}"
            ),
            _ => Err(error),
        }
    })
}

/// Returns the last version that was committed at or before `millis`.
fn version_at(latest: &Snapshot, millis: i64, call: &KernelCall) -> Result<Version> {
    let engine = call.engine.as_ref();
    let mut error =
        match latest_version_as_of(latest, engine, millis, HistoryCommitType::Recreatable) {
            Ok(commit) => return Ok(commit.version),
            Err(error) => error,
        };
    while let KernelError::Backtraced { source, .. } = error {
        error = *source;
    }
    if let KernelError::LogHistory(cause) = &error
        && let LogHistoryError::TimestampOutOfRange {
            nearest_timestamp: NearestTimestamp::Earliest(earliest),
            ..
        } = **cause
    {
        return plan_err!(
            "it has no version as of {}. Its oldest is of {}, and any earlier one has expired",
            AsOf::Time(millis),
            AsOf::Time(earliest)
        );
    }
    Err(kernel_error(error))
}
