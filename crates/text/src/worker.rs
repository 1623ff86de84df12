//! Runs a blocking decoder on a thread of its own, and gives its results as a stream.
//!
//! The runtime's blocking pool is not used. A decoder blocks for as long as its consumer stalls, so
//! stalled queries would fill the pool, which reads of local files need too.

use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::object::BlockingObject;

/// The size of a worker's stack, which is large because decoders recurse over nested values.
const STACK_BYTES: usize = 16 << 20;

/// The callback by which a worker hands over one result. It blocks while the consumer is behind,
/// and fails once the consumer is gone.
pub(super) type Emit<'a, T> = &'a mut dyn FnMut(T) -> Result<()>;

/// Returns the stream of all that `work` emits for the file `meta`. The thread starts when the
/// stream is first polled, and stops when the stream is dropped. Errors name the file.
pub(super) fn spawn<T: Send + 'static>(
    store: Arc<dyn ObjectStore>,
    meta: ObjectMeta,
    work: impl FnOnce(&BlockingObject, Emit<T>) -> Result<()> + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    let context = format!("Cannot read {}", meta.location);
    let start = async move {
        let wanted = Arc::new(());
        let object = BlockingObject {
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
        // The thread sends `None` when it has finished. A channel that closes without that message
        // means that the thread died, which must not pass for a short file.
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
