//! Background work: what shutdown knows about, and what gives way to requests.

use std::sync::Arc;
use std::time::Duration;
use std::{panic, thread};

use tokio::task::{JoinError, JoinHandle, spawn_blocking};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[derive(Clone, Default)]
pub struct Tasks {
    tracker: TaskTracker,
    /// Each request clones this, and cloning a token takes a lock.
    stopping: Arc<CancellationToken>,
}

impl Tasks {
    /// Work that shutdown waits for.
    pub fn spawn<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        self.tracker.spawn(work)
    }

    pub fn spawn_blocking<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
        self.tracker.spawn_blocking(work)
    }

    /// Work that shutdown drops at any await point.
    pub fn spawn_until_stopped(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(CancellationToken::clone(&self.stopping).run_until_cancelled_owned(work));
    }

    pub async fn stopping(&self) {
        self.stopping.cancelled().await;
    }

    pub fn stop(&self) {
        self.stopping.cancel();
    }

    /// False if work was still running after `patience`.
    pub async fn finish(&self, patience: Duration) -> bool {
        self.tracker.close();
        tokio::time::timeout(patience, self.tracker.wait()).await.is_ok()
    }
}

/// For long blocking work, such as chunking, which must neither slow requests down nor starve. It must hold no
/// lock that a request may wait for.
pub async fn giving_way<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, JoinError> {
    let lowered = || {
        lower_own_priority(10);
        work()
    };
    // A thread of its own, because one of the pool's could not get its priority back.
    spawn_blocking(|| thread::spawn(lowered).join().unwrap_or_else(|cause| panic::resume_unwind(cause))).await
}

/// Only on Linux does a thread have a priority of its own. 19 is the lowest.
pub fn lower_own_priority(niceness: i32) {
    if cfg!(target_os = "linux") {
        let _ = rustix::process::setpriority_process(None, niceness);
    }
}
