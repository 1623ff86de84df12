//! Serializes the plugin's parts of a logical plan, on their way from a client to the scheduler:
//! the skyline and band nodes, the functions, and tables by path.

use std::sync::Arc;

use ballista_core::serde::BallistaLogicalExtensionCodec;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference, internal_err};
use datafusion::datasource::file_format::FileFormatFactory;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{
    AggregateUDF, Extension, HigherOrderUDF, LogicalPlan, ScalarUDF, WindowUDF,
};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::logical_plan::from_proto::parse_expr;
use datafusion_proto::logical_plan::to_proto::serialize_exprs;
use datafusion_proto::protobuf::LogicalExprNode;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::{decode_message, encode_message, external};
use crate::logical::{BandNode, BandTerms, SkylineNode, SkylineTerms};

/// The kind and the plain fields of an encoded node, whose parts are its expressions.
#[derive(Serialize, Deserialize)]
enum NodeFields {
    Skyline(SkylineTerms),
    Band(BandTerms),
}

/// A codec for logical plans that encodes the skyline node, its functions and tables by path. It
/// leaves all else to another codec, which by default is Ballista's.
#[derive(Debug)]
pub struct LogicalCodec {
    inner: Arc<dyn LogicalExtensionCodec>,
}

impl LogicalCodec {
    /// Wraps a deployment's own codec, which gets all that is not the plugin's.
    pub fn new(inner: Arc<dyn LogicalExtensionCodec>) -> Self {
        Self { inner }
    }
}

impl Default for LogicalCodec {
    fn default() -> Self {
        Self::new(Arc::new(BallistaLogicalExtensionCodec::default()))
    }
}

impl LogicalExtensionCodec for LogicalCodec {
    fn try_encode(&self, extension: &Extension, bytes: &mut Vec<u8>) -> Result<()> {
        let node = extension.node.as_any();
        let fields = match (
            node.downcast_ref::<SkylineNode>(),
            node.downcast_ref::<BandNode>(),
        ) {
            (Some(skyline), _) => NodeFields::Skyline(skyline.terms.clone()),
            (_, Some(band)) => NodeFields::Band(band.terms.clone()),
            _ => return self.inner.try_encode(extension, bytes),
        };
        let exprs = serialize_exprs(&extension.node.expressions(), self)?;
        encode_message(
            &fields,
            exprs.iter().map(Message::encode_to_vec).collect(),
            bytes,
        )
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[LogicalPlan],
        context: &TaskContext,
    ) -> Result<Extension> {
        let Some((fields, parts)) = decode_message::<NodeFields>(bytes)? else {
            return self.inner.try_decode(bytes, inputs, context);
        };
        let [input] = inputs else {
            return internal_err!("the skyline node takes one input");
        };
        let mut exprs = Vec::new();
        for part in parts {
            let expr = LogicalExprNode::decode(part.as_slice()).map_err(external)?;
            exprs.push(parse_expr(&expr, context, self)?);
        }
        let input = input.clone();
        Ok(Extension {
            node: match fields {
                NodeFields::Skyline(terms) => Arc::new(SkylineNode::try_new(terms, exprs, input)?),
                NodeFields::Band(terms) => Arc::new(BandNode {
                    terms,
                    exprs,
                    input,
                }),
            },
        })
    }

    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        if let Some(table) = table.downcast_ref() {
            return super::manifests::encode_table(table, bytes);
        }
        self.inner.try_encode_table_provider(name, table, bytes)
    }

    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        name: &TableReference,
        schema: SchemaRef,
        context: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        match decode_message::<Vec<String>>(bytes)? {
            Some((partitions, parts)) => super::manifests::decode_table(schema, partitions, &parts),
            None => self
                .inner
                .try_decode_table_provider(bytes, name, schema, context),
        }
    }

    super::function_methods!();

    super::delegate! {
        fn try_decode_file_format(bytes: &[u8], context: &TaskContext) -> Result<Arc<dyn FileFormatFactory>>;
        fn try_encode_file_format(bytes: &mut Vec<u8>, format: Arc<dyn FileFormatFactory>) -> Result<()>;
    }
}
