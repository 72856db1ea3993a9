//! Threads, cancellation and progress.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::work::Work;
use crate::error::{Error, Result};

/// The channel between a running computation and whoever waits for it.
#[derive(Debug, Default)]
pub struct Control {
    cancelled: AtomicBool,
    stage: AtomicUsize,
    done: AtomicUsize,
    total: AtomicUsize,
    limit: Option<Work>,
}

impl Control {
    /// Allows no stage more than this much work on behalf of single units.
    pub fn with_limit(limit: Option<Work>) -> Self {
        Self { limit, ..Self::default() }
    }

    /// Fails if `units` units may not take this much work `each`.
    pub fn allow(&self, units: usize, each: Work) -> Result<()> {
        let work = each * units as f64;
        match self.limit {
            Some(limit) if work > limit => {
                Err(Error::TooMuchWork { units, visits: work / Work::VISIT })
            }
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

/// A function of the caller's, from numbers and a selector to numbers.
pub type Callback<'a> = &'a (dyn Fn(&[f64], usize) -> Result<Vec<f64>> + Sync);
