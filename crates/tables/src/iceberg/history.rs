//! Finds the snapshot of an Iceberg table that time travel asks for.
//!
//! The rules are those of Iceberg's own library. A snapshot, a tag and a time come with the schema
//! that the snapshot was written in. A branch can still be written to, and so has the current one.

use datafusion::common::{Result, plan_err};

use super::metadata::{Metadata, Snapshot};
use crate::as_of::AsOf;

impl Metadata {
    /// Makes the snapshot that `as_of` names the current one, with its schema.
    pub fn rewind(&mut self, as_of: &AsOf) -> Result<()> {
        let (id, is_branch) = match as_of {
            AsOf::Number(id) => (*id, false),
            AsOf::Time(millis) => (self.id_at(*millis)?, false),
            AsOf::Name(name) if name == "main" => return Ok(()),
            AsOf::Name(name) => {
                let named = self.refs.as_ref().and_then(|refs| refs.get(name));
                let Some((id, kind)) =
                    named.and_then(|r| Some((r["snapshot-id"].as_i64()?, &r["type"])))
                else {
                    return plan_err!(
                        "it has no branch or tag {as_of}: it has expired, or never was"
                    );
                };
                (id, kind == "branch")
            }
        };
        let Some(snapshot) = self.snapshot_with(id) else {
            return plan_err!("it has no snapshot {id}: that version has expired, or never was");
        };
        if let Some(schema) = snapshot.schema_id.filter(|_| !is_branch) {
            if self.current_schema_id != Some(schema) && !self.schemas.is_empty() {
                // The lone schema of format version 1 is the current one, and must not stand in.
                self.schema = None;
            }
            self.current_schema_id = Some(schema);
        }
        self.current_snapshot_id = Some(id);
        Ok(())
    }

    /// Returns the id of the snapshot that was current at `millis`, by the snapshot log.
    fn id_at(&self, millis: i64) -> Result<i64> {
        let (log, time) = (
            self.snapshot_log.as_deref().unwrap_or_default(),
            AsOf::Time(millis),
        );
        let Some(at) = log.iter().rposition(|entry| entry.timestamp_ms <= millis) else {
            return match log.first() {
                Some(first) => plan_err!(
                    "it has no version as of {time}. Its oldest is of {}, and any earlier one has \
                     expired",
                    AsOf::Time(first.timestamp_ms)
                ),
                None => plan_err!("it has no version as of {time}: its snapshot log is empty"),
            };
        };
        let snapshot = |at: usize| self.snapshot_with(log.get(at)?.snapshot_id);
        if let Some((before, after)) = snapshot(at).zip(snapshot(at + 1))
            && log[at].timestamp_ms < millis
            && self.have_expired_between(before, after)
        {
            return plan_err!(
                "its version as of {time} may have expired, as did one between the snapshots {} and {}",
                before.snapshot_id,
                after.snapshot_id
            );
        }
        Ok(log[at].snapshot_id)
    }

    /// Returns whether snapshots seem to be missing between two neighbours of the snapshot log.
    ///
    /// Java's library then cuts the log short, but pyiceberg only drops their entries. If a tag
    /// keeps Monday's snapshot and Tuesday's has expired, Tuesday would thus find Monday's rows.
    fn have_expired_between(&self, before: &Snapshot, after: &Snapshot) -> bool {
        let is_later = after.timestamp_ms > before.timestamp_ms;
        let is_orphan =
            (after.parent_snapshot_id).is_none_or(|id| self.snapshot_with(id).is_none());
        // A table that is replaced starts again without a parent, but skips no sequence number.
        let is_next = before.sequence_number.checked_add(1) == Some(after.sequence_number);
        is_later && is_orphan && !is_next
    }
}
