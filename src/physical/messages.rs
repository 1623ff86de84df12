//! Carries reports from the tasks of a cluster to its client.
//!
//! Metrics are all that comes back from a cluster, so a message travels as JSON in the name of a
//! counter. The partial stage of a skyline knows what was read and sends the report, while only the
//! final stage sees the answer and sends its findings. The client puts the two together.

use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};
use serde::{Deserialize, Serialize};

use super::findings::Findings;
use super::report::Report;

/// The start of the name of a counter that carries a message.
const MESSAGE: &str = "report ";

/// What one task tells the client, with the [id](super::spec::SkylineSpec::id) of its skyline.
#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    Report(u32, Report),
    Findings(u32, Findings),
}

impl Message {
    pub fn send(&self, metrics: &ExecutionPlanMetricsSet) {
        // Serializing cannot fail here, since every key of a map is a number.
        let json = serde_json::to_string(self).unwrap_or_default();
        let name = format!("{MESSAGE}{json}");
        MetricBuilder::new(metrics).global_counter(name).add(1);
    }
}

/// Returns the reports of a job's skylines, given the names and values of each operator's counters
/// in all of its tasks. The reports are in the order of the operators.
#[cfg(feature = "cluster")]
pub(crate) fn gather_reports<'a>(
    operators: impl Iterator<Item = Vec<(&'a str, u64)>>,
) -> serde_json::Result<Vec<Report>> {
    let mut reports = Vec::new();
    let mut findings = std::collections::HashMap::<u32, Findings>::new();
    for counters in operators {
        reports.extend(super::scope::beyond_reference(&counters).map(|report| (0, report)));
        let mut own = Vec::new();
        for &(name, tasks) in &counters {
            match name.strip_prefix(MESSAGE).map(serde_json::from_str) {
                Some(Ok(Message::Report(id, report))) => own.push((id, report)),
                Some(Ok(Message::Findings(id, part))) => {
                    (0..tasks).for_each(|_| findings.entry(id).or_default().add(&part))
                }
                Some(Err(error)) => return Err(error),
                None => {}
            }
        }
        // The reports of partial skylines differ only in their time, and in that some may have a
        // warning. The longest warning says most.
        let warning_length = |own: &(u32, Report)| own.1.warning.as_ref().map(String::len);
        let Some((id, mut report)) = own.into_iter().max_by_key(warning_length) else {
            continue;
        };
        // No task knows how many rows the others read, so their counts are added up here.
        if report.rows_read == 0 {
            let counts = (counters.iter()).filter(|c| c.0 == super::stream_exec::INPUT_ROWS);
            report.rows_read = counts.map(|count| count.1).sum();
            report.sample_rows = report.rows_read;
            // A partial skyline gives a total of 0 to say that no filter lies below it, in which
            // case the rows read are all the rows.
            if report.rows_total == Some(0) {
                report.rows_total = Some(report.rows_read);
            }
        }
        reports.push((id, report));
    }
    let complete = |(id, mut report)| {
        findings.remove(&id).unwrap_or_default().warn(&mut report);
        report
    };
    Ok(reports.into_iter().map(complete).collect())
}
