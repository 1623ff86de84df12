//! The sessions in which Python runs SQL, which are set up like the program's.
//!
//! Each call builds its own Tokio runtime and shuts it down before it returns. A [`Session`] keeps
//! everything else for its next call. A query without one keeps only the DataFusion runtime, with
//! its footers and credentials: see `CachedRuntime`.

use std::ffi::OsString;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datafusion::common::{Result, exec_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::{LogicalPlan, SetVariable, Statement};
use datafusion::prelude::SessionContext;

use super::{Answer, Query, Stop};
use crate::cli::engine::EngineFlags;
use crate::cli::session;
use skyline_tables::{StoreOptions, Stores};

/// How long a finished call waits for its leftover tasks to end.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a call sleeps before it looks again whether its session is free.
const TURN_PAUSE: Duration = Duration::from_millis(2);

/// What a session starts with.
pub struct SessionOptions {
    /// Names and values of settings, which are applied as if by `SET`.
    pub settings: Vec<(String, String)>,
    /// Command-line flags that the program's subcommands share, such as `--memory-limit=1g`.
    pub flags: Vec<String>,
    /// Credentials and other options of object stores, which replace the environment's variables.
    pub store_options: Vec<(String, String)>,
}

impl SessionOptions {
    fn engine(&self) -> Result<EngineFlags> {
        Ok(EngineFlags {
            store_options: StoreOptions::new(&self.store_options)?,
            ..EngineFlags::from_flags(&self.flags)?
        })
    }

    /// Applies the settings to `context`.
    async fn apply(&self, context: SessionContext) -> Result<SessionContext> {
        for (variable, value) in self.settings.iter().cloned() {
            let set = Statement::SetVariable(SetVariable { variable, value });
            let _no_rows = crate::compat::execute(&context, LogicalPlan::Statement(set)).await?;
        }
        Ok(context)
    }
}

/// A session that keeps its settings, tables, views and prepared statements between calls.
///
/// Its calls take turns, because a store's connections end with the threads of the call that opened
/// them.
pub struct Session {
    context: SessionContext,
    /// The id of the process that opened the session.
    opened_by: u32,
    /// The id of the process in which a call has its turn, or 0 if none has. Unlike a lock, this
    /// tells a forked child that the call is in its parent, and will never end here.
    used_by: AtomicU32,
}

impl Session {
    /// Opens a session on a runtime of its own.
    pub fn open(options: &SessionOptions, stop: &Stop) -> Result<Self> {
        let open = async { options.apply(session::open(&options.engine()?)?).await };
        Ok(Self {
            context: block_on(open, stop)?,
            opened_by: std::process::id(),
            used_by: AtomicU32::new(0),
        })
    }

    /// Runs `query`, blocking until it ends, a statement fails, or `stop` cancels it.
    pub fn run(&self, query: &Query, stop: &Stop) -> Result<Answer> {
        let _turn = Turn::wait_for(&self.used_by, stop)?;
        block_on(query.answer(&self.context), stop)
    }

    /// Runs `query` as [`Self::run`] does, in a session that ends with it.
    pub fn run_once(options: &SessionOptions, query: &Query, stop: &Stop) -> Result<Answer> {
        let engine = options.engine()?;
        let cached = CachedRuntime::take(&engine, &options.flags)?;
        let answer = async {
            let context = session::open_in(&engine, cached.runtime.clone(), cached.stores.clone())?;
            query.answer(&options.apply(context).await?).await
        };
        let answer = block_on(answer, stop);

        // The runtime is cached only after a success. Its stores hold the credentials that they
        // have resolved, and after an error the user may correct those and try again.
        answer.inspect(|_| cached.keep())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // A forked child must not delete the temporary files that its parent's session still uses.
        if self.opened_by != std::process::id() {
            std::mem::forget(self.context.clone());
        }
    }
}

/// One call's use of a [`Session`], which ends when this is dropped.
struct Turn<'a>(&'a AtomicU32);

impl<'a> Turn<'a> {
    fn wait_for(used_by: &'a AtomicU32, stop: &Stop) -> Result<Self> {
        let process = std::process::id();
        while !stop.is_asked() {
            match used_by.compare_exchange(0, process, Ordering::Acquire, Ordering::Relaxed) {
                Ok(_) => return Ok(Self(used_by)),
                Err(user) if user == process => std::thread::sleep(TURN_PAUSE),
                Err(_) => {
                    return exec_err!(
                        "the session was running a query when this process was forked: connect again"
                    );
                }
            }
        }
        exec_err!("the query was cancelled")
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.store(0, Ordering::Release);
    }
}

/// Runs `work` on a new Tokio runtime, until it ends or `stop` cancels it.
fn block_on<T>(work: impl Future<Output = Result<T>>, stop: &Stop) -> Result<T> {
    let threads = crate::cli::tokio_runtime()?;
    let result = threads.block_on(async {
        tokio::select! {
            result = work => result,
            () = stop.asked() => exec_err!("the query was cancelled"),
        }
    });
    threads.shutdown_timeout(SHUTDOWN_TIMEOUT);
    result
}

/// A DataFusion runtime and its stores, which carry footers and credentials from one query to the
/// next.
///
/// Only one query uses a cached runtime at a time, because a store's connections end with the
/// threads of the query that opened them. So a query takes the runtime out of [`CACHED_RUNTIME`]
/// and puts it back when it is done, and a concurrent query builds its own.
struct CachedRuntime {
    key: CacheKey,
    runtime: Arc<RuntimeEnv>,
    stores: Arc<Stores>,
}

/// Everything that a [`CachedRuntime`] was built from. It is reused only if all of this is equal.
#[derive(PartialEq)]
struct CacheKey {
    /// The process id, so that a forked child does not use its parent's connections.
    process: u32,
    environment: Vec<(OsString, OsString)>,
    flags: Vec<String>,
    store_options: StoreOptions,
}

/// The runtime of the last successful query. Always use `try_lock` on it: in a forked process, the
/// thread that holds the lock may not exist.
static CACHED_RUNTIME: Mutex<Option<CachedRuntime>> = Mutex::new(None);

impl CachedRuntime {
    /// Takes the cached runtime if it suits `engine`, which was made from `flags`, and otherwise
    /// builds a new one.
    fn take(engine: &EngineFlags, flags: &[String]) -> Result<Self> {
        let key = CacheKey {
            process: std::process::id(),
            environment: std::env::vars_os().collect(),
            flags: flags.to_vec(),
            store_options: engine.store_options.clone(),
        };
        let kept = CACHED_RUNTIME
            .try_lock()
            .ok()
            .and_then(|mut slot| slot.take());
        if let Some(cached) = kept.filter(|cached| cached.key == key) {
            return Ok(cached);
        }

        let (runtime, stores) = session::runtime(engine)?;
        Ok(Self {
            key,
            runtime,
            stores,
        })
    }

    /// Stores this runtime for the next query, unless the cache is locked.
    fn keep(self) {
        if let Ok(mut slot) = CACHED_RUNTIME.try_lock() {
            *slot = Some(self);
        }
    }
}
