//! Signs that a maximum is at infinity, where the test for separation cannot show it: a curved
//! ridge such as that of a mixture whose exponent runs off, or a plateau.

use super::newton::Problem;
use crate::error::Result;
use crate::interface::Information;
use crate::kernel::{largest, least_eigenvalue, sorted_eigen, whitener, Vector};

/// A search that still gains this many standard errors away is taken to have no end.
pub(super) const ENDLESS: f64 = 1e6;

/// Information below this, relative to the full fit's, is too flat for convergence to be believed.
pub(super) const FLAT: f64 = 1e-6;
/// An excess risk, or a distance in standard errors, beyond which a maximum is in doubt.
pub(super) const REMOTE: f64 = 1e4;
/// A quantity whose square is less than this fraction of its variance leaves the likelihood flat to
/// within rounding when it doubles.
const UNRESOLVED: f64 = 1e-11;
/// Information below this fraction of the greatest is rounding.
pub(super) const ROUNDING: f64 = 1e-13;
/// The most that rounding in the score may move a maximum, relative to its distance.
const BLURRED: f64 = 1e-6;

impl Problem<'_> {
    /// Whether the test for separation decides if there is a maximum.
    pub(super) fn is_testable(&self) -> bool {
        self.model.equations.separation().is_some()
    }

    /// Whether `t` lies so far out that the steps have stopped only for lack of digits. The path
    /// to the supremum may be curved, so that going further in a straight line shows nothing.
    pub(super) fn is_at_infinity(&self, t: &Vector) -> Result<bool> {
        if self.is_testable() || self.basis.is_some() {
            return Ok(false);
        }
        // Where the constraints are linear, the furthest row measures the distance.
        let (size, gradient) = match self.model.equations.constraints(t.as_slice())? {
            Some(constraints) if constraints.is_flat => {
                let row = largest(&constraints.values, 1).first().copied().unwrap_or(0);
                (constraints.values[row], Vector::from_column_slice(constraints.rows().row(row)))
            }
            _ => (t.norm() / self.model.scale.residual, t.normalize()),
        };
        if !(REMOTE..f64::INFINITY).contains(&size) {
            return Ok(false);
        }
        let kind = Information::Expected;
        let information = self.model.at(t.as_slice(), kind)?.information(self.removal, kind)?;
        let variance = whitener(information).map(|root| root.tr_mul(&gradient).norm_squared());
        Ok(variance.map_or(true, |variance| size * size < UNRESOLVED * variance))
    }

    /// Whether the likelihood has levelled off, far out along its flattest direction. The test for
    /// separation does not find that.
    pub(super) fn is_on_plateau(&self, t: &Vector) -> Result<bool> {
        if !self.model.equations.separation().is_some_and(|test| test.likelihood.has_plateaus()) {
            return Ok(false);
        }
        let system = self.newton_system(t)?;
        if !system.observed.iter().all(|x| x.is_finite()) {
            return Ok(false);
        }
        let (values, vectors) = sorted_eigen(system.observed);
        // A scale near 0 gives a row beside the fit so much information that the rest is rounding.
        let least = FLAT.max(ROUNDING * values.amax());
        let flat: Vec<usize> = (0..values.len()).filter(|&k| values[k].abs() < least).collect();
        let flat = vectors.select_columns(&flat);
        let flat = self.basis.map_or(flat.clone(), |basis| basis * flat);
        let outward = &flat * flat.tr_mul(t);
        if outward.norm() <= self.model.scale.residual {
            return Ok(false);
        }
        // Going much further can leave the plateau by its side, and an overflow is no sign of a
        // maximum.
        let probe = outward * 0.02;
        let rise = self.deviance(&(t + &probe))? - system.deviance;
        Ok(!rise.is_finite() || rise <= FLAT * probe.norm_squared())
    }

    /// Whether a finite maximum is so flat that the steps have found a root of the rounding in the
    /// score, and not of the score.
    pub(super) fn is_unresolved(&self, t: &Vector) -> Result<bool> {
        if !self.is_testable() || self.horizon.is_some() {
            return Ok(false);
        }
        let least = least_eigenvalue(self.newton_system(t)?.observed);
        let residual = self.model.scale.residual;
        Ok(f64::EPSILON * residual > BLURRED * least * (residual + t.norm()))
    }

    pub(super) fn keeps_rising(&self, t: &Vector, step: &Vector, rounding: f64) -> Result<bool> {
        let [here, near, far] = [0.0, 10.0, 40.0].map(|reach| self.deviance(&(t + step * reach)));
        let near = near?;
        Ok(near <= here? + rounding && far? <= near + rounding)
    }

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
        if !self.has_objective() || self.is_testable() {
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
