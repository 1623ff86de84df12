//! What a scan has to say of its table, for the report.

use datafusion::physical_plan::ExecutionPlan;

use super::exec::ManifestExec;
use super::text::TextSource;
use crate::source::manifest::Manifest;
use crate::text::Remark;

/// `None` unless the plan is the scan of a manifest.
pub(in crate::source) fn remarks_of_scan(plan: &dyn ExecutionPlan) -> Option<Vec<Remark>> {
    match plan.downcast_ref::<ManifestExec>() {
        Some(exec) => Some(with_note(&exec.files.manifest)),
        None => TextSource::of(plan).map(|(_, source)| source.remarks.clone()),
    }
}

/// The manifest's note, and then its remarks.
pub(super) fn with_note(manifest: &Manifest) -> Vec<Remark> {
    let note = manifest.note.iter().map(|text| Remark {
        text: text.clone(),
        is_doubtful: false,
        column: None,
    });
    note.chain(manifest.remarks.iter().cloned()).collect()
}
