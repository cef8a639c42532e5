//! The threads that models run on.

use std::num::NonZero;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, anyhow};
use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

use crate::tasks::lower_own_priority;

type Pool = Result<ThreadPool, ThreadPoolBuildError>;

#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    /// A short text that someone is waiting on. It gets one thread: several would yield the processor at every
    /// matrix, and on a busy machine not get it back for milliseconds.
    Question,
    /// More work that someone is waiting on.
    Urgent,
    /// Gets only the processor time that nothing else wants.
    Bulk,
}

pub async fn run<T: Send + 'static>(
    priority: Priority,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    static URGENT: LazyLock<Pool> = LazyLock::new(|| builder().build());
    static BULK: LazyLock<Pool> = LazyLock::new(|| builder().start_handler(|_| lower_own_priority(19)).build());
    let pool = match priority {
        Priority::Question => next_single_thread(),
        Priority::Urgent => &*URGENT,
        Priority::Bulk => &*BULK,
    };
    let (sender, outcome) = tokio::sync::oneshot::channel();
    pool.as_ref().map_err(|error| anyhow!("cannot start threads: {error}"))?.spawn(move || {
        if !sender.is_closed() {
            let _ = sender.send(work());
        }
    });
    outcome.await.context("the model failed")?
}

/// The matrix kernels use every thread of the pool that they are called from.
fn next_single_thread() -> &'static Pool {
    static TURN: AtomicUsize = AtomicUsize::new(0);
    static SINGLES: LazyLock<Vec<Pool>> = LazyLock::new(|| {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        (0..cores).map(|_| builder().num_threads(1).build()).collect()
    });
    &SINGLES[TURN.fetch_add(1, Ordering::Relaxed) % SINGLES.len()]
}

/// Without a handler, a panic would abort the process.
fn builder() -> ThreadPoolBuilder {
    ThreadPoolBuilder::new().thread_name(|_| "model".into()).panic_handler(drop)
}
