//! Threads, cancellation and progress.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::error::{Error, Result};

/// The channel between a running computation and whoever waits for it.
#[derive(Debug, Default)]
pub struct Control {
    cancelled: AtomicBool,
    stage: AtomicUsize,
    done: AtomicUsize,
    total: AtomicUsize,
}

impl Control {
    /// Asks the workers to stop. They return [`Error::Cancelled`].
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// The number of the current stage of the work, and the share of it that is done.
    pub fn progress(&self) -> (usize, f64) {
        let share = self.done.load(Relaxed) as f64 / self.total.load(Relaxed).max(1) as f64;
        (self.stage.load(Relaxed), share.min(1.0))
    }

    /// Fails once the work has been cancelled.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) {
            Err(Error::Cancelled)
        } else {
            Ok(())
        }
    }

    pub(crate) fn begin_stage(&self, total: usize) {
        self.done.store(0, Relaxed);
        self.total.store(total, Relaxed);
        self.stage.fetch_add(1, Relaxed);
    }

    pub(crate) fn advance(&self, amount: usize) {
        self.done.fetch_add(amount, Relaxed);
    }
}

/// Runs `work` on a pool of its own. A pool that outlived the call would hang after a fork.
pub fn with_threads<T: Send>(threads: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    rayon::ThreadPoolBuilder::new()
        .num_threads(threads.max(1))
        .build_scoped(|thread| thread.run(), |pool| pool.install(work))
        .map_err(|_| Error::Threads)?
}
