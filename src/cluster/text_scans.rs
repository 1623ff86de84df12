//! Serializes a scan of CSV, JSON or Arrow files, on its way from the scheduler to executors.
//!
//! The scan travels as two parts: DataFusion's own message for a file scan, and [`TextScanExtras`]
//! as JSON.

use std::sync::Arc;

use datafusion::common::{Result, internal_err};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::from_proto::{
    parse_protobuf_file_scan_config, parse_table_schema_from_proto,
};
use datafusion_proto::physical_plan::to_proto::serialize_file_scan_config;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use prost::Message;
use serde::{Deserialize, Serialize};

use super::external;
use skyline_scan::Remark;
use skyline_tables::TextSource;
use skyline_text::{Reading, TextFormat};

/// The facts about a scan of text files that DataFusion's message for a file scan leaves out.
#[derive(Serialize, Deserialize)]
struct TextScanExtras {
    kind: TextFormat,
    remarks: Vec<Remark>,
    /// For each file, in the order of the file groups: how it is read, and its entity tag.
    files: Vec<(Option<Reading>, Option<String>)>,
}

/// Encodes a scan of text files as its two parts.
pub(super) fn encode(
    (config, source): (&FileScanConfig, &TextSource),
    codec: &dyn PhysicalExtensionCodec,
    converter: &dyn PhysicalProtoConverterExtension,
) -> Result<Vec<Vec<u8>>> {
    let files = config
        .file_groups
        .iter()
        .flat_map(FileGroup::iter)
        .map(|file| {
            let reading = file
                .extension::<Arc<Reading>>()
                .map(|reading| reading.as_ref().clone());
            (reading, file.object_meta.e_tag.clone())
        });
    let extras = TextScanExtras {
        kind: source.kind,
        remarks: source.remarks.clone(),
        files: files.collect(),
    };
    Ok(vec![
        serialize_file_scan_config(config, codec, converter)?.encode_to_vec(),
        serde_json::to_vec(&extras).map_err(external)?,
    ])
}

/// Rebuilds the scan from the two parts that [`encode`] made.
pub(super) fn decode(
    parts: &[Vec<u8>],
    context: &PhysicalPlanDecodeContext,
    converter: &dyn PhysicalProtoConverterExtension,
) -> Result<Arc<dyn ExecutionPlan>> {
    let [scan, extras] = parts else {
        return internal_err!("a scan of text files arrived incomplete");
    };
    let scan = Message::decode(scan.as_slice()).map_err(external)?;
    let extras: TextScanExtras = serde_json::from_slice(extras).map_err(external)?;
    let source = TextSource::new(
        extras.kind,
        extras.remarks,
        parse_table_schema_from_proto(&scan)?,
    );
    let mut config = parse_protobuf_file_scan_config(&scan, context, converter, Arc::new(source))?;

    let mut per_file = extras.files.into_iter();
    for group in &mut config.file_groups {
        for index in 0..group.len() {
            let (reading, tag) = per_file.next().unwrap_or_default();
            group[index].object_meta.e_tag = tag;
            if let Some(reading) = reading {
                group[index].extensions.insert(Arc::new(reading));
            }
        }
    }
    Ok(DataSourceExec::from_data_source(config))
}
