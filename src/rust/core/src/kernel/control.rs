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
    max_visits: Option<f64>,
}

impl Control {
    /// Allows no stage of the work more than this many visits to a row on behalf of single units.
    pub fn with_max_visits(max_visits: Option<f64>) -> Self {
        Self { max_visits, ..Self::default() }
    }

    /// Fails if `units` units may not have this many visits `each`.
    pub fn allow_visits(&self, units: usize, each: f64) -> Result<()> {
        let visits = units as f64 * each;
        match self.max_visits {
            Some(limit) if visits > limit => Err(Error::TooMuchWork { units, visits }),
            _ => Ok(()),
        }
    }

    /// Asks the workers to stop. They return [`Error::Cancelled`].
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// The number of the current stage of the work, and the fraction of it that is done.
    pub fn progress(&self) -> (usize, f64) {
        let fraction = self.done.load(Relaxed) as f64 / self.total.load(Relaxed).max(1) as f64;
        (self.stage.load(Relaxed), fraction.min(1.0))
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

    /// For a stage whose end is not known in advance.
    pub(crate) fn report(&self, done: usize, total: usize) {
        self.total.store(total, Relaxed);
        self.done.store(done, Relaxed);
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
