//! Runs a decoder that blocks on a thread of its own, and gives its results as a stream.
//!
//! Not on the runtime's blocking pool: stalled queries would fill it, and local reads need it.

use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::object::Object;

/// Decoders recurse over nested values.
const STACK_BYTES: usize = 16 << 20;

/// Hands over one result, and fails if nobody wants it.
pub(super) type Emit<'a, T> = &'a mut dyn FnMut(T) -> Result<()>;

/// Starts when first polled, and stops when dropped. Errors name the file.
pub(super) fn spawn<T: Send + 'static>(
    store: Arc<dyn ObjectStore>,
    meta: ObjectMeta,
    work: impl FnOnce(&Object, Emit<T>) -> Result<()> + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    let context = format!("Cannot read {}", meta.location);
    let start = async move {
        let wanted = Arc::new(());
        let object = Object {
            store,
            meta,
            runtime: Handle::current(),
            wanted: Arc::downgrade(&wanted),
        };
        let (sender, receiver) = mpsc::channel(1);
        std::thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn(move || {
                let mut emit = |item| {
                    let sent = sender.blocking_send(Ok(Some(item)));
                    sent.map_err(|_| exec_datafusion_err!("the query was cancelled"))
                };
                let end = work(&object, &mut emit).map(|()| None);
                _ = sender.blocking_send(end);
            })?;
        // The end is a message too, so that a thread that dies does not pass for a short file.
        let next = |(mut receiver, wanted): (mpsc::Receiver<Result<Option<T>>>, _)| async move {
            let lost = || {
                Err(exec_datafusion_err!(
                    "its decoder gave up: the file may be damaged"
                ))
            };
            let item = receiver.recv().await.unwrap_or_else(lost)?;
            Result::<_>::Ok(item.map(|item| (item, (receiver, wanted))))
        };
        Result::<_>::Ok(stream::try_unfold((receiver, wanted), next))
    };
    (stream::once(start).try_flatten())
        .map_err(move |error| error.context(context.clone()))
        .boxed()
}
