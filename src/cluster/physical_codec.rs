//! Serializes the plugin's execution plans, on their way from the scheduler to executors.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::{Result, internal_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, WindowUDF};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr_common::physical_expr::proto_decode::PhysicalExprDecodeCtx;
use datafusion::physical_expr_common::physical_expr::proto_encode::PhysicalExprEncodeCtx;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::windows::WindowAggExec;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_proto_converter, physical_plan_to_bytes_with_proto_converter,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use serde::{Deserialize, Serialize};

use super::{decode_message, encode_message};
use crate::physical::{
    BandSpec, HypervolumeExec, SkylineBandExec, SkylineExec, SkylineScanExec, SkylineSpec,
    SkylineWindowExec, Stage,
};
use skyline_scan::{ReadSettings, ScanQuery};

/// The kind and the plain fields of an encoded execution plan.
#[derive(Serialize, Deserialize)]
enum PlanFields {
    /// A [`SkylineExec`], which has no further parts.
    Stream(SkylineSpec, Stage),
    /// A [`SkylineScanExec`], whose one part is the plain scan that it replaced.
    Scan(SkylineSpec),
    /// A `ManifestExec`, with its number of shares. Its parts are the manifest, and then the filter
    /// that it prunes by, if it has one.
    Manifest(ReadSettings, usize),
    /// A scan of CSV, JSON or Arrow files, whose parts `text_scans.rs` encodes.
    Text,
    /// A [`SkylineWindowExec`], whose one part is the window that it replaced, over no rows.
    Window,
    /// A [`SkylineBandExec`], which has no further parts.
    Band(BandSpec),
    /// A [`HypervolumeExec`], which has nothing but its input.
    Hypervolume,
}

/// A codec for physical plans that encodes the plugin's execution plans and functions. It leaves
/// all else to another codec, which by default is Ballista's.
#[derive(Debug)]
pub struct PhysicalCodec {
    inner: Arc<dyn PhysicalExtensionCodec>,
}

impl PhysicalCodec {
    /// Wraps a deployment's own codec, which gets all that is not the plugin's.
    pub fn new(inner: Arc<dyn PhysicalExtensionCodec>) -> Self {
        Self { inner }
    }
}

impl Default for PhysicalCodec {
    fn default() -> Self {
        Self::new(Arc::new(BallistaPhysicalExtensionCodec::default()))
    }
}

impl PhysicalExtensionCodec for PhysicalCodec {
    /// Encodes `plan`. A skyline's own scan travels as the plain scan that it replaced. It chooses
    /// its pages only when it runs, so there is no access plan to lose on the way.
    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if let Some(exec) = plan.downcast_ref::<skyline_scan::ManifestExec>() {
            let mut parts = super::manifests::encode(&exec.files.manifest)?;
            if let Some(hint) = &exec.hint {
                let hint = converter.physical_expr_to_proto(hint, self)?;
                parts.push(prost::Message::encode_to_vec(&hint));
            }
            return encode_message(
                &PlanFields::Manifest(exec.files.settings, exec.shares),
                parts,
                bytes,
            );
        }
        if let Some(scan) = skyline_tables::TextSource::of(plan.as_ref()) {
            return encode_message(
                &PlanFields::Text,
                super::text_scans::encode(scan, self, converter)?,
                bytes,
            );
        }
        if let Some(SkylineWindowExec { replaced, .. }) = plan.downcast_ref() {
            let no_rows = Arc::new(EmptyExec::new(replaced.input().schema()));
            let window = WindowAggExec::try_new(replaced.window_expr().to_vec(), no_rows, true)?;
            let window =
                physical_plan_to_bytes_with_proto_converter(Arc::new(window), self, converter)?;
            return encode_message(&PlanFields::Window, vec![window.into()], bytes);
        }
        if let Some(band) = plan.downcast_ref::<SkylineBandExec>() {
            return encode_message(&PlanFields::Band(band.spec.clone()), Vec::new(), bytes);
        }
        if plan.is::<HypervolumeExec>() {
            return encode_message(&PlanFields::Hypervolume, Vec::new(), bytes);
        }
        if let Some(stream) = plan.downcast_ref::<SkylineExec>() {
            encode_message(
                &PlanFields::Stream(stream.spec.as_ref().clone(), stream.stage),
                Vec::new(),
                bytes,
            )
        } else if let Some(scan) = plan.downcast_ref::<SkylineScanExec>() {
            let replaced = physical_plan_to_bytes_with_proto_converter(
                scan.replaced.clone(),
                self,
                converter,
            )?;
            encode_message(
                &PlanFields::Scan(scan.spec.as_ref().clone()),
                vec![replaced.into()],
                bytes,
            )
        } else {
            self.inner.try_encode(plan, bytes, converter)
        }
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some((fields, parts)) = decode_message(bytes)? else {
            return self.inner.try_decode(bytes, inputs, context, converter);
        };
        match (fields, inputs, parts.as_slice()) {
            (PlanFields::Stream(spec, stage), [input], []) => Ok(Arc::new(SkylineExec::try_new(
                Arc::new(spec),
                stage,
                input.clone(),
            )?)),
            (PlanFields::Scan(spec), [], [replaced]) => {
                let replaced = physical_plan_from_bytes_with_proto_converter(
                    replaced, context, self, converter,
                )?;
                match ScanQuery::try_new(&replaced, &spec.order, spec.outputs)? {
                    Ok(query) => Ok(Arc::new(SkylineScanExec::new(spec, query, replaced))),
                    Err(obstacle) => {
                        internal_err!("a decoded scan cannot be sampled, because {obstacle}")
                    }
                }
            }
            (PlanFields::Manifest(settings, shares), [input], parts) => {
                let (manifest, hint) = super::manifests::decode(parts)?;
                let schema = manifest.table_schema();
                let parse = |bytes: &Vec<u8>| {
                    let hint = prost::Message::decode(bytes.as_slice()).map_err(super::external)?;
                    let context = datafusion_proto::physical_plan::PhysicalPlanDecodeContext::new(
                        context, self,
                    );
                    converter.proto_to_physical_expr(&hint, &schema, &context)
                };
                let hint = hint.first().map(parse).transpose()?;
                let files = skyline_scan::ParquetFiles::new(manifest, settings);
                let exec =
                    skyline_scan::ManifestExec::with_input(files, hint, shares, input.clone());
                Ok(Arc::new(exec))
            }
            (PlanFields::Window, [_], [window]) => {
                let window = physical_plan_from_bytes_with_proto_converter(
                    window, context, self, converter,
                )?;
                SkylineWindowExec::over(window, inputs.to_vec())
            }
            (PlanFields::Band(spec), [input], []) => {
                Ok(Arc::new(SkylineBandExec::try_new(spec, input.clone())?))
            }
            (PlanFields::Hypervolume, [input], []) => {
                Ok(Arc::new(HypervolumeExec::new(input.clone())))
            }
            (PlanFields::Text, [], parts) => {
                let context =
                    datafusion_proto::physical_plan::PhysicalPlanDecodeContext::new(context, self);
                super::text_scans::decode(parts, &context, converter)
            }
            _ => internal_err!("a skyline plan arrived with the wrong inputs"),
        }
    }

    super::function_methods!();

    super::delegate! {
        fn try_decode_expr(bytes: &[u8], inputs: &[Arc<dyn PhysicalExpr>], context: &PhysicalExprDecodeCtx<'_>)
            -> Result<Arc<dyn PhysicalExpr>>;
        fn try_encode_expr(expr: &Arc<dyn PhysicalExpr>, bytes: &mut Vec<u8>, context: &PhysicalExprEncodeCtx<'_>)
            -> Result<()>;
    }
}
