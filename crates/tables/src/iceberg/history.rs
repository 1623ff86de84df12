//! Finds the snapshot of an Iceberg table that time travel asks for.
//!
//! The rules are those of Iceberg's own library. A snapshot, a tag and a time come with the schema
//! that the snapshot was written in. A branch can still be written to, and so has the current one.

use datafusion::common::{Result, plan_datafusion_err, plan_err};

use super::metadata::{Metadata, Snapshot};
use crate::as_of::AsOf;

impl Metadata {
    /// Returns the text that names `snapshot` in the current schema: its id, or `id:schema`.
    ///
    /// A change of columns makes no snapshot. If `cost` has been renamed and another `cost` added
    /// since the last one, its id alone would bring the old column back.
    pub fn version_of(&self, snapshot: &Snapshot) -> String {
        match self
            .current_schema_id
            .filter(|&id| Some(id) != snapshot.schema_id)
        {
            Some(schema) => format!("{}:{schema}", snapshot.snapshot_id),
            None => snapshot.snapshot_id.to_string(),
        }
    }

    /// Makes the snapshot that `as_of` names the current one, with its schema.
    pub fn rewind(&mut self, as_of: &AsOf) -> Result<()> {
        let (id, schema) = match as_of {
            AsOf::Number(id) if self.snapshot_with(*id).is_some() => (*id, None),
            AsOf::Number(id) => self.named(&id.to_string()).unwrap_or((*id, None)),
            AsOf::Time(millis) => (self.id_at(*millis)?, None),
            AsOf::Name(name) if name == "main" => return Ok(()),
            AsOf::Name(name) => self.named(name).ok_or_else(|| {
                plan_datafusion_err!(
                    "it has no branch or tag {as_of}: it has expired, or never was"
                )
            })?,
        };
        let Some(snapshot) = self.snapshot_with(id) else {
            return plan_err!("it has no snapshot {id}: that version has expired, or never was");
        };
        let schema = schema.or(snapshot.schema_id).or(self.current_schema_id);
        if schema != self.current_schema_id && !self.schemas.is_empty() {
            // The lone schema of format version 1 is the current one, and must not stand in.
            (self.current_schema_id, self.schema) = (schema, None);
            if self.schema().is_err() {
                return plan_err!("the columns of its version {as_of} have expired");
            }
        }
        self.current_snapshot_id = Some(id);
        Ok(())
    }

    /// Returns the snapshot's id for a branch, a tag or the text of [`Self::version_of`]. Also
    /// returns the schema's id, unless the snapshot's own schema is meant.
    fn named(&self, name: &str) -> Option<(i64, Option<i32>)> {
        if let Some(named) = self.refs.as_ref().and_then(|refs| refs.get(name)) {
            let schema = self.current_schema_id.filter(|_| named["type"] == "branch");
            return Some((named["snapshot-id"].as_i64()?, schema));
        }
        let (snapshot, schema) = name.split_once(':')?;
        Some((snapshot.parse().ok()?, Some(schema.parse().ok()?)))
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
