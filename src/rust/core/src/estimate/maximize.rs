//! Damped Newton steps to the solution of the equations, and the diagnosis when they fail.
//!
//! Steps are damped by the deviance, or if the model has none, by the squared length of the score.

use super::barrier::Barrier;
use super::recession::is_separated;
use super::ridge::ENDLESS;
use crate::error::Result;
use crate::kernel::ranking::largest;
use crate::kernel::spectral::{least_eigenvalue, sorted_eigen, whitener};
use crate::kernel::{Matrix, Vector};
use crate::model::{Derivatives, Evaluation, Model};
use crate::model::{Information, Removal};
use crate::status::Status;

/// Steps allowed before the data are tested for separation, and after.
const STEP_LIMITS: [usize; 2] = [12, 100];
/// A search that takes this many steps, twice over, may be creeping along a curved ridge.
const RIDGE_STEPS: usize = 8;
/// Information below this, relative to the full fit's, is too flat for convergence to be believed.
const FLAT: f64 = 1e-6;

/// An excess risk, or a distance in standard errors, beyond which a maximum is in doubt.
const REMOTE: f64 = 1e4;
/// A quantity whose square is less than this fraction of its variance leaves the likelihood flat to
/// within rounding when it doubles.
const UNRESOLVED: f64 = 1e-11;

/// A likelihood to maximize.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub model: Model<'a>,
    pub removal: Removal<'a>,
    /// The error allowed, relative to the distance from the origin.
    pub tolerance: f64,
    /// Orthonormal directions to which the search is confined.
    pub basis: Option<&'a Matrix>,
    /// The distance from the origin past which the search counts as having gone to infinity. If it
    /// is given, the search keeps its start and goes on that far, to come as near its limit as it
    /// can.
    pub horizon: Option<f64>,
    barrier: Option<Barrier>,
}

/// The best point found. It is a maximum only if the status says so.
#[derive(Debug, Clone)]
pub struct Maximum {
    pub point: Vector,
    pub status: Status,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Ending {
    Converged {
        flat: bool,
    },
    /// Full steps keep leaving the valid region.
    Blocked,
    /// The steps do not shrink although the gains do, and going much further gains still.
    Diverging,
    Unfinished,
    /// So far along a ridge that a maximum cannot be told from none.
    Lost,
    /// The ridge still rises at a distance that counts as infinite.
    Endless,
}

/// The objective and its derivatives at one point, within the basis.
pub(super) struct NewtonSystem<'a> {
    derivatives: Box<dyn Derivatives + 'a>,
    pub deviance: f64,
    pub score: Vector,
    pub observed: Matrix,
}

impl<'a> Problem<'a> {
    pub fn new(model: Model<'a>, removal: Removal<'a>, tolerance: f64) -> Self {
        Self { model, removal, tolerance, basis: None, horizon: None, barrier: None }
    }

    pub(super) fn has_objective(&self) -> bool {
        self.model.equations.objective().is_some()
    }

    /// What the search lowers. It is not finite outside the valid region.
    fn merit(&self, at: &Evaluation) -> f64 {
        match at.is_valid {
            true if self.has_objective() => at.totals.deviance,
            true => at.score.norm_squared(),
            false => f64::NAN,
        }
    }

    /// The merit at `t`, with any penalty.
    pub(super) fn deviance(&self, t: &Vector) -> Result<f64> {
        let deviance = if self.has_objective() {
            self.model.totals(t.as_slice(), self.removal)?.deviance
        } else {
            self.merit(&self.model.evaluate(t.as_slice(), self.removal)?)
        };
        let barrier = self.barrier.filter(|_| deviance.is_finite());
        let penalty = barrier
            .map_or(Ok(None), |barrier| barrier.penalty(self.model, t.as_slice(), self.removal))?;
        Ok(deviance + penalty.map_or(0.0, |penalty| penalty.deviance))
    }

    fn confine(&self, matrix: Matrix) -> Matrix {
        match self.basis {
            Some(basis) => basis.tr_mul(&matrix) * basis,
            None => matrix,
        }
    }

    pub(super) fn newton_system(&self, t: &Vector) -> Result<NewtonSystem<'a>> {
        let derivatives = self.model.at(t.as_slice(), Information::Observed)?;
        let evaluation = derivatives.evaluate(self.removal)?;
        let (mut deviance, mut score) = (self.merit(&evaluation), evaluation.score);
        let mut observed = derivatives.information(self.removal, Information::Observed)?;
        if let Some(penalty) = self
            .barrier
            .map_or(Ok(None), |barrier| barrier.penalty(self.model, t.as_slice(), self.removal))?
        {
            deviance += penalty.deviance;
            score += penalty.score;
            observed += penalty.information;
        }
        let score = self.basis.map_or(score.clone(), |basis| basis.tr_mul(&score));
        Ok(NewtonSystem { derivatives, deviance, score, observed: self.confine(observed) })
    }

    /// An uphill step where the observed information is not positive definite.
    fn ascent_step(&self, system: &NewtonSystem) -> Result<Vector> {
        if self.barrier.is_none() && !self.model.properties().canonical {
            let expected = system.derivatives.information(self.removal, Information::Expected)?;
            if let Some(factor) = self.confine(expected).cholesky() {
                return Ok(factor.solve(&system.score));
            }
        }
        let (values, vectors) = sorted_eigen(system.observed.clone());
        let floor = (1e-12 * values.amax()).max(1e-100);
        Ok(&vectors
            * vectors.tr_mul(&system.score).zip_map(&values, |x, value| x / value.abs().max(floor)))
    }

    /// Halves `step` until it is no worse than `ceiling`. Also says whether it left the valid
    /// region.
    pub(super) fn damp(
        &self,
        t: &Vector,
        mut step: Vector,
        ceiling: f64,
    ) -> Result<(Option<Vector>, bool)> {
        let mut blocked = false;
        for _ in 0..60 {
            let deviance = self.deviance(&(t + &step))?;
            blocked |= !deviance.is_finite();
            if deviance.is_finite() && deviance <= ceiling {
                return Ok((Some(step), blocked));
            }
            step *= 0.5;
        }
        Ok((None, blocked))
    }

    fn iterate(&self, t: &mut Vector, limit: usize) -> Result<Ending> {
        let (scale, mut earlier, mut has_leapt) = (self.model.scale, t.clone(), false);
        let (mut previous, mut blocked_steps, mut undiminished_steps) = (f64::INFINITY, 0, 0);
        for count in 1..=limit {
            if count % RIDGE_STEPS == 0 && self.horizon.is_none() {
                let before = std::mem::replace(&mut earlier, t.clone());
                if count > RIDGE_STEPS && self.leap(t, &before)? {
                    if t.norm() > ENDLESS * scale.residual {
                        return Ok(Ending::Endless);
                    }
                    (previous, undiminished_steps, has_leapt) = (f64::INFINITY, 0, true);
                }
            }
            let system = self.newton_system(t)?;
            let newton = if self.has_objective() {
                system.observed.clone().cholesky().map(|factor| factor.solve(&system.score))
            } else {
                system.observed.clone().lu().solve(&system.score)
            };
            let concave = newton.is_some();
            let step = newton.map_or_else(|| self.ascent_step(&system), Ok)?;
            let gain = step.dot(&system.score);
            let step = self.basis.map_or(step.clone(), |basis| basis * step);
            let length = step.norm();
            if !(length.is_finite() && system.deviance.is_finite()) {
                return Ok(Ending::Unfinished);
            }
            // Newton's steps shrink fast until they meet the noise in the derivatives.
            let stagnant = length > 0.5 * previous
                && length < 1e-7 * (scale.residual + t.norm()) + 1e3 * scale.noise;
            // After this step the error is at most the next, which shrinks as fast as the last did.
            let shrinkage = if length < 0.01 * previous && previous.is_finite() {
                length / previous
            } else {
                1.0
            };
            let small = length * shrinkage <= 0.1 * self.tolerance * t.norm() + scale.noise;
            let rounding = 1e-12 * system.deviance.abs()
                + 10.0 * scale.noise * (system.deviance.abs().sqrt() + scale.noise);
            let allowance = if gain < rounding { 1e4 * rounding } else { rounding };
            let (taken, blocked) = self.damp(t, step.clone(), system.deviance + allowance)?;
            if let Some(taken) = &taken {
                if self.horizon.is_some_and(|horizon| (&*t + taken).norm() > horizon) {
                    return Ok(Ending::Diverging);
                }
                *t += taken;
            }
            if concave && !blocked && (small || stagnant) {
                let flat = least_eigenvalue(system.observed) < FLAT;
                // So far along a ridge, steps stop for lack of digits, and only a leap can go on.
                if !(flat && has_leapt && t.norm() > REMOTE * scale.residual) {
                    return Ok(Ending::Converged { flat });
                }
                let is_endless = self.leap(t, &(&*t * 0.9))? && t.norm() > ENDLESS * scale.residual;
                return Ok(if is_endless { Ending::Endless } else { Ending::Lost });
            }
            blocked_steps = if blocked { blocked_steps + 1 } else { 0 };
            if blocked && (taken.is_none() || (blocked_steps >= 10 && self.barrier.is_none())) {
                return Ok(Ending::Blocked);
            }
            let undiminished =
                gain < 1e-4 * scale.residual.powi(2) && length > 0.9 * previous && !stagnant;
            undiminished_steps = if undiminished { undiminished_steps + 1 } else { 0 };
            if undiminished_steps >= 4
                && self.horizon.is_none()
                && self.model.equations.separation().is_none()
                && self.keeps_rising(t, &step, rounding)?
            {
                return Ok(Ending::Diverging);
            }
            if taken.is_none() {
                break;
            }
            previous = length;
        }
        Ok(Ending::Unfinished)
    }

    /// Whether `t` lies so far out that the steps have stopped only for lack of digits. The path
    /// to the supremum may be curved, so that going further in a straight line shows nothing.
    fn is_at_infinity(&self, t: &Vector) -> Result<bool> {
        if self.model.equations.separation().is_some() || self.basis.is_some() {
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
    fn is_on_plateau(&self, t: &Vector) -> Result<bool> {
        if !self.model.equations.separation().is_some_and(|test| test.likelihood.has_plateaus()) {
            return Ok(false);
        }
        let system = self.newton_system(t)?;
        if !system.observed.iter().all(|x| x.is_finite()) {
            return Ok(false);
        }
        let (values, vectors) = sorted_eigen(system.observed);
        // A scale near 0 gives a row beside the fit so much information that the rest is rounding.
        let least = FLAT.max(1e-13 * values.amax());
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

    fn keeps_rising(&self, t: &Vector, step: &Vector, rounding: f64) -> Result<bool> {
        let [here, near, far] = [0.0, 10.0, 40.0].map(|reach| self.deviance(&(t + step * reach)));
        let near = near?;
        Ok(near <= here? + rounding && far? <= near + rounding)
    }

    /// Follows a weakening barrier to the best valid point, then tries once more without it.
    fn follow_barrier(&self, barrier: Barrier, t: &mut Vector) -> Result<Ending> {
        let mut ending = Ending::Unfinished;
        for power in [1, 2, 3, 4, 6, 8] {
            let weight = self.model.scale.residual.powi(2) * 0.1_f64.powi(power);
            let barred =
                Self { barrier: Some(Barrier { weight, ..barrier }), tolerance: 1e-10, ..*self };
            let before = t.clone();
            let previous = std::mem::replace(&mut ending, barred.iterate(t, STEP_LIMITS[1])?);
            ending = if ending == Ending::Endless { Ending::Diverging } else { ending };
            // A search that creeps along a curved ridge does so whatever the barrier.
            if power > 1
                && [previous, ending].iter().all(|x| matches!(x, Ending::Unfinished | Ending::Lost))
            {
                return Ok(ending);
            }
            // A strong barrier can itself drive the search away, which a weaker one will not.
            if ending == Ending::Diverging && power < 8 {
                *t = before;
            }
        }
        let mut free = t.clone();
        Ok(match self.iterate(&mut free, 40)? {
            _ if ending == Ending::Diverging => ending,
            far @ (Ending::Lost | Ending::Endless) => far,
            inside @ Ending::Converged { .. } => {
                *t = free;
                inside
            }
            Ending::Unfinished if !barrier.touches(self.model, t.as_slice(), self.removal)? => {
                Ending::Unfinished
            }
            _ => Ending::Blocked,
        })
    }

    /// A search that failed may have been stopped by a constraint, so it is tried again with a
    /// barrier.
    fn retry_with_barrier(
        &self,
        ending: Ending,
        t: &mut Vector,
        mut start: Vector,
    ) -> Result<Ending> {
        let Some(barrier) = Barrier::around(self.model, start.as_slice())? else {
            // Without constraints, an undefined likelihood is an overflow, unless only the caller
            // knows.
            let equations = self.model.equations;
            let is_known = equations.separation().is_some()
                && (equations.series().is_some() || equations.blocks().is_some());
            let overflowed = ending == Ending::Blocked && is_known;
            return Ok(if overflowed { Ending::Unfinished } else { ending });
        };
        let second = self.follow_barrier(barrier, &mut start)?;
        let (first, again) = (self.deviance(t)?, self.deviance(&start)?);
        if first < again - 1e-5 * self.model.scale.residual.powi(2)
            || (ending == Ending::Diverging && first <= again)
        {
            // Far enough out, rounding hides that the steps do not shrink.
            let outward = t.norm() > REMOTE && self.keeps_rising(t, t, 1e-6)?;
            return Ok(if outward { Ending::Diverging } else { ending });
        }
        *t = start;
        Ok(second)
    }
}

/// Maximizes from `start`, or from the origin if `start` is not valid.
pub fn maximize(problem: &Problem, mut start: Vector) -> Result<Maximum> {
    if start.iter().any(|&x| x != 0.0) && problem.horizon.is_none() {
        let origin = Vector::zeros(start.len());
        let deviance = problem.deviance(&start)?;
        if !(deviance.is_finite() && deviance <= problem.deviance(&origin)?) {
            start = origin;
        }
    }
    let mut point = start.clone();
    let mut ending = problem.iterate(&mut point, STEP_LIMITS[0])?;
    let doubtful = ending != Ending::Converged { flat: false } && problem.horizon.is_none();
    if doubtful && is_separated(problem.model, problem.removal)? {
        return Ok(Maximum { point, status: Status::NoFiniteEstimate });
    }
    if ending == Ending::Unfinished {
        ending = problem.iterate(&mut point, STEP_LIMITS[1])?;
    }
    if !matches!(ending, Ending::Converged { .. } | Ending::Lost | Ending::Endless) {
        ending = problem.retry_with_barrier(ending, &mut point, start)?;
    }
    let status = match ending {
        Ending::Converged { .. } | Ending::Unfinished | Ending::Lost
            if problem.is_at_infinity(&point)? =>
        {
            Status::NoFiniteEstimate
        }
        Ending::Converged { .. } | Ending::Unfinished
            if problem.horizon.is_none() && problem.is_on_plateau(&point)? =>
        {
            Status::NoFiniteEstimate
        }
        Ending::Converged { .. } => Status::Ok,
        Ending::Blocked => Status::OutOfRange,
        Ending::Diverging | Ending::Endless => Status::NoFiniteEstimate,
        Ending::Unfinished | Ending::Lost => Status::NotConverged,
    };
    Ok(Maximum { point, status })
}
