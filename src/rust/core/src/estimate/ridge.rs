//! Long strides along a curved ridge, such as that of a mixture whose exponent runs off.

use super::maximize::Problem;
use crate::error::Result;
use crate::kernel::spectral::sorted_eigen;
use crate::kernel::Vector;

/// A search that still gains this many standard errors away is taken to have no end.
pub(super) const ENDLESS: f64 = 1e6;

impl Problem<'_> {
    /// Climbs from `t` to the crest of a ridge: in every direction but the flattest.
    fn climb(&self, t: &mut Vector) -> Result<()> {
        for _ in 0..4 {
            let system = self.newton_system(t)?;
            let (values, vectors) = sorted_eigen(system.observed);
            let mut along =
                vectors.tr_mul(&system.score).zip_map(&values, |x, value| x / value.abs());
            along[values.iamin()] = 0.0;
            let step = vectors * along;
            let step = self.basis.map_or(step.clone(), |basis| basis * step);
            let is_usable = step.norm().is_finite() && system.deviance.is_finite();
            match is_usable.then(|| self.damp(t, step, system.deviance)).transpose()? {
                Some((Some(taken), _)) => *t += taken,
                _ => break,
            }
        }
        Ok(())
    }

    /// Newton's steps follow a curved ridge only in short tangents. This goes on from `before`
    /// through `t`, ever further, and climbs back to the crest each time. Returns whether it moved.
    pub(super) fn leap(&self, t: &mut Vector, before: &Vector) -> Result<bool> {
        if !self.has_objective() || self.model.equations.separation().is_some() {
            return Ok(false);
        }
        let (start, mut stride, mut best) = (t.clone(), &*t - before, self.deviance(t)?);
        let mut misses = 0;
        for _ in 0..80 {
            if t.norm() > ENDLESS * self.model.scale.residual {
                break;
            }
            let mut trial = &*t + &stride;
            self.climb(&mut trial)?;
            let deviance = self.deviance(&trial)?;
            if deviance < best - 1e-12 * best.abs() {
                (stride, best, misses) = ((&trial - &*t) * 1.6, deviance, 0);
                *t = trial;
            } else if misses < 3 {
                (stride, misses) = (stride * 0.3, misses + 1);
            } else {
                break;
            }
        }
        Ok(*t != start)
    }
}
