//! Damped Newton steps to the maximum of a likelihood, and the diagnosis when they fail.

use super::barrier::Barrier;
use super::recession::direction_of_recession;
use crate::error::Result;
use crate::kernel::ranking::largest;
use crate::kernel::spectral::{least_eigenvalue, sorted_eigen, whitener};
use crate::kernel::{Matrix, Vector};
use crate::model::likelihood::{Information, Removal};
use crate::model::predictor::{Depth, PredictorValues, Shape};
use crate::model::Model;
use crate::status::Status;

/// Steps allowed before the data are tested for separation, and after.
const STEP_LIMITS: [usize; 2] = [12, 400];
/// Information below this, relative to the full fit's, is too flat for convergence to be believed.
const FLAT: f64 = 1e-6;

/// An excess risk, or a distance in standard errors, beyond which a maximum is in doubt.
const REMOTE: f64 = 1e4;
/// A quantity whose square is less than this share of its variance leaves the likelihood flat to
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
    /// is given, a drifting search goes on that far, to come as near its limit as it can.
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
    Escaping,
    Unfinished,
}

/// The objective and its derivatives at one point, within the basis.
struct NewtonSystem<'a> {
    local: PredictorValues<'a>,
    deviance: f64,
    score: Vector,
    observed: Matrix,
}

impl<'a> Problem<'a> {
    pub fn new(model: Model<'a>, removal: Removal<'a>, tolerance: f64) -> Self {
        Self { model, removal, tolerance, basis: None, horizon: None, barrier: None }
    }

    fn deviance(&self, t: &Vector) -> Result<f64> {
        let deviance = self.model.totals(t.as_slice(), self.removal)?.deviance;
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

    fn slope(&self, t: &Vector) -> Result<NewtonSystem<'a>> {
        let local = self.model.predictor.at(t.as_slice(), Depth::Curvature)?;
        let (evaluation, slopes) = self.model.evaluate_local(&local, self.removal)?;
        let (mut deviance, mut score) = (evaluation.totals.deviance, evaluation.score);
        let mut observed =
            self.model.information(&local, &slopes, self.removal, Information::Observed)?;
        if let Some(penalty) = self
            .barrier
            .map_or(Ok(None), |barrier| barrier.penalty(self.model, t.as_slice(), self.removal))?
        {
            deviance += penalty.deviance;
            score += penalty.score;
            observed += penalty.information;
        }
        let score = self.basis.map_or(score.clone(), |basis| basis.tr_mul(&score));
        Ok(NewtonSystem { local, deviance, score, observed: self.confine(observed) })
    }

    /// An uphill step where the observed information is not positive definite.
    fn cautious_step(&self, slope: &NewtonSystem) -> Result<Vector> {
        if self.barrier.is_none() && !self.model.is_canonical() {
            let expected =
                self.model.information(&slope.local, &[], self.removal, Information::Expected)?;
            if let Some(factor) = self.confine(expected).cholesky() {
                return Ok(factor.solve(&slope.score));
            }
        }
        let (values, vectors) = sorted_eigen(slope.observed.clone());
        let floor = (1e-12 * values.amax()).max(1e-100);
        Ok(&vectors
            * vectors.tr_mul(&slope.score).zip_map(&values, |x, value| x / value.abs().max(floor)))
    }

    /// Halves `step` until it is no worse than `ceiling`. Also says whether it met a wall.
    fn damp(&self, t: &Vector, mut step: Vector, ceiling: f64) -> Result<(Option<Vector>, bool)> {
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

    fn climb(&self, t: &mut Vector, limit: usize) -> Result<Ending> {
        let scale = self.model.scale;
        let (mut previous, mut blocked_steps, mut drifting_steps) = (f64::INFINITY, 0, 0);
        for _ in 0..limit {
            let slope = self.slope(t)?;
            let newton = slope.observed.clone().cholesky().map(|factor| factor.solve(&slope.score));
            let concave = newton.is_some();
            let step = newton.map_or_else(|| self.cautious_step(&slope), Ok)?;
            let gain = step.dot(&slope.score);
            let step = self.basis.map_or(step.clone(), |basis| basis * step);
            let length = step.norm();
            if !(length.is_finite() && slope.deviance.is_finite()) {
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
            let rounding = 1e-12 * slope.deviance.abs()
                + 10.0 * scale.noise * (slope.deviance.abs().sqrt() + scale.noise);
            let allowance = if gain < rounding { 1e4 * rounding } else { rounding };
            let (taken, blocked) = self.damp(t, step.clone(), slope.deviance + allowance)?;
            if let Some(taken) = &taken {
                if self.horizon.is_some_and(|horizon| (&*t + taken).norm() > horizon) {
                    return Ok(Ending::Escaping);
                }
                *t += taken;
            }
            if concave && !blocked && (small || stagnant) {
                return Ok(Ending::Converged { flat: least_eigenvalue(slope.observed) < FLAT });
            }
            blocked_steps = if blocked { blocked_steps + 1 } else { 0 };
            if blocked && (taken.is_none() || (blocked_steps >= 10 && self.barrier.is_none())) {
                return Ok(Ending::Blocked);
            }
            let drifting =
                gain < 1e-4 * scale.residual.powi(2) && length > 0.9 * previous && !stagnant;
            drifting_steps = if drifting { drifting_steps + 1 } else { 0 };
            if drifting_steps >= 4
                && self.horizon.is_none()
                && self.model.linear().is_none()
                && self.keeps_rising(t, &step, rounding)?
            {
                return Ok(Ending::Escaping);
            }
            if taken.is_none() {
                break;
            }
            previous = length;
        }
        Ok(Ending::Unfinished)
    }

    /// Whether `t` lies so far along a ridge that the steps have stopped only for lack of digits.
    /// The ridge may be curved, so that going further in a straight line shows nothing.
    fn is_at_infinity(&self, t: &Vector) -> Result<bool> {
        let (size, gradient) = match self.model.predictor.shape() {
            Shape::Linear(_) => return Ok(false),
            Shape::Additive(index) | Shape::Bounded(index) => {
                let values = index.values(t.as_slice());
                let row = largest(&values, 1).first().copied().unwrap_or(0);
                (values[row], Vector::from_column_slice(index.rows().row(row)))
            }
            Shape::Opaque => {
                let residual = self.model.scale.residual;
                (t.norm() / residual, t.normalize())
            }
        };
        if size.is_nan() || size < REMOTE || size.is_infinite() || self.basis.is_some() {
            return Ok(false);
        }
        let local = self.model.predictor.at(t.as_slice(), Depth::Gradient)?;
        let information =
            self.model.information(&local, &[], self.removal, Information::Expected)?;
        let variance = whitener(information).map(|root| root.tr_mul(&gradient).norm_squared());
        Ok(variance.map_or(true, |variance| size * size < UNRESOLVED * variance))
    }

    fn keeps_rising(&self, t: &Vector, step: &Vector, rounding: f64) -> Result<bool> {
        let [here, near, far] = [0.0, 10.0, 40.0].map(|reach| self.deviance(&(t + step * reach)));
        let near = near?;
        Ok(near <= here? + rounding && far? <= near + rounding)
    }

    /// Follows a weakening barrier to the best valid point, then tries once more without it.
    fn slide(&self, barrier: Barrier, t: &mut Vector) -> Result<Ending> {
        let mut ending = Ending::Unfinished;
        for power in [1, 2, 3, 4, 6, 8] {
            let weight = self.model.scale.residual.powi(2) * 0.1_f64.powi(power);
            let barred =
                Self { barrier: Some(Barrier { weight, ..barrier }), tolerance: 1e-10, ..*self };
            let before = t.clone();
            ending = barred.climb(t, STEP_LIMITS[1])?;
            // A strong barrier can itself drive the search away, which a weaker one will not.
            if ending == Ending::Escaping && power < 8 {
                *t = before;
            }
        }
        let mut free = t.clone();
        Ok(match self.climb(&mut free, 40)? {
            _ if ending == Ending::Escaping => ending,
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

    /// A search that failed may have been turned aside by a wall, so it is tried again behind a
    /// barrier.
    fn reconsider(&self, ending: Ending, t: &mut Vector, mut start: Vector) -> Result<Ending> {
        let Some(barrier) = Barrier::around(self.model, start.as_slice())? else {
            // Without walls, an undefined likelihood is an overflow, unless only the caller knows.
            let overflowed = ending == Ending::Blocked && self.model.taylor_terms().is_some();
            return Ok(if overflowed { Ending::Unfinished } else { ending });
        };
        let second = self.slide(barrier, &mut start)?;
        let (first, again) = (self.deviance(t)?, self.deviance(&start)?);
        if first < again - 1e-5 * self.model.scale.residual.powi(2)
            || (ending == Ending::Escaping && first <= again)
        {
            // Far enough out, the steps drown in rounding before they show that they are drifting.
            let outward = t.norm() > 1e4 && self.keeps_rising(t, t, 1e-6)?;
            return Ok(if outward { Ending::Escaping } else { ending });
        }
        *t = start;
        Ok(second)
    }
}

/// Maximizes from `start`, or from the origin if `start` is not valid.
pub fn maximize(problem: &Problem, mut start: Vector) -> Result<Maximum> {
    if start.iter().any(|&x| x != 0.0) && problem.basis.is_none() {
        let origin = Vector::zeros(start.len());
        let deviance = problem.deviance(&start)?;
        if !(deviance.is_finite() && deviance <= problem.deviance(&origin)?) {
            start = origin;
        }
    }
    let mut point = start.clone();
    let mut ending = problem.climb(&mut point, STEP_LIMITS[0])?;
    let doubtful = ending != Ending::Converged { flat: false } && problem.basis.is_none();
    if doubtful && direction_of_recession(problem.model, problem.removal)?.is_some() {
        return Ok(Maximum { point, status: Status::NoFiniteEstimate });
    }
    if ending == Ending::Unfinished {
        ending = problem.climb(&mut point, STEP_LIMITS[1])?;
    }
    if !matches!(ending, Ending::Converged { .. }) {
        ending = problem.reconsider(ending, &mut point, start)?;
    }
    let status = match ending {
        Ending::Converged { .. } | Ending::Unfinished if problem.is_at_infinity(&point)? => {
            Status::NoFiniteEstimate
        }
        Ending::Converged { .. } => Status::Ok,
        Ending::Blocked => Status::OutOfRange,
        Ending::Escaping => Status::NoFiniteEstimate,
        Ending::Unfinished => Status::NotConverged,
    };
    Ok(Maximum { point, status })
}
