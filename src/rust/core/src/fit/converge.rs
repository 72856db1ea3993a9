//! From where a fitter stopped to the solution itself.
//!
//! Steps are judged in coordinates that were whitened at the start. Where a fitter has diverged,
//! those are so distorted that any step can look like the last. So a search from far away is made
//! again from its own end.

use super::health::{examine, Health};
use super::{Converged, Fit};
use crate::error::Result;
use crate::estimate::maximize::maximize;
use crate::estimate::newton::Problem;
use crate::interface::Removal;
use crate::kernel::Vector;
use crate::status::Status;

/// The relative error allowed in the solution for all the data.
const TOLERANCE: f64 = 1e-12;
/// A start is far away if its scoring step is this long, in standard errors.
const FAR: f64 = 0.1;
/// A search is made again if it ends with a longer step than this, or with less than this share of
/// the rounding that it allowed for.
const UNFINISHED: f64 = 1e-8;
const FINER: f64 = 0.01;
const MOST_SEARCHES: usize = 30;
/// With more rounding than this, in standard errors, the solution is not that of the real data.
const POLLUTED: f64 = 1e-6;

impl<'a> Fit<'a> {
    fn search(&mut self, separated: bool) -> Result<Status> {
        let problem = Problem::new(self.model(), Removal::default(), TOLERANCE);
        let found = maximize(&problem, Vector::zeros(self.dimension()))?;
        let status = if separated { Status::NoFiniteEstimate } else { found.status };
        self.coordinates.shift(&found.point)?;
        if status == Status::Ok {
            self.coordinates.whiten()?;
        }
        Ok(status)
    }

    /// The status after as many searches as a linear predictor needs from far away.
    fn search_from_afar(&mut self) -> Result<Status> {
        let start = self.scale;
        for _ in 0..MOST_SEARCHES {
            let status = self.search(false)?;
            if status != Status::Ok {
                return Ok(status);
            }
            let (health, scale) = examine(self.coordinates.model())?;
            let allowed = std::mem::replace(&mut self.scale, scale).noise;
            if health.score_length <= UNFINISHED * scale.residual + 1e3 * scale.noise
                && scale.noise >= FINER * allowed
            {
                // The predictor keeps the rounding of its start, and of the whitening there.
                let distance = (self.root() * self.moved()).norm() / scale.residual.max(1.0);
                let rounding = f64::EPSILON * distance.max(start.reach / scale.reach);
                return Ok(if rounding > POLLUTED { Status::NotConverged } else { Status::Ok });
            }
        }
        Ok(Status::NotConverged)
    }

    /// The fit at its solution, unless it is separated and has none.
    pub fn polished(self) -> Result<Self> {
        Ok(if self.is_separated() { self } else { self.converge()?.0 })
    }

    /// Moves to the solution itself: a fitter's stopping error can exceed one row's effect.
    pub fn converge(mut self) -> Result<Converged<'a>> {
        if self.converge_clusters()? {
            return Ok(Converged(self));
        }
        let (separated, step) = (self.is_separated(), self.health.score_length);
        // The score also vanishes at infinity, which not every model can be tested for.
        let finite = !separated && self.model().equations.separation().is_some();
        if finite && step <= self.scale.noise {
            return Ok(Converged(self));
        }
        let is_far = finite && !self.model().properties().linear_score && step > FAR;
        self.health.maximum =
            if is_far { self.search_from_afar()? } else { self.search(separated)? };
        Ok(Converged(self))
    }

    /// The same for a fit that is not whitened, and is separated only if its limit has been taken.
    pub(super) fn converge_anew(mut self) -> Result<Converged<'a>> {
        self.health.maximum = self.search(self.is_separated())?;
        if self.health.maximum == Status::Ok {
            let (health, scale) = examine(self.coordinates.model())?;
            self.health = Health { diverging: self.health.diverging, ..health };
            self.scale = scale;
        }
        Ok(Converged(self))
    }
}
