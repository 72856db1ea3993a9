//! Newton's steps to the solution of the equations, and the diagnosis when they fail.

use super::barrier::Barrier;
use super::divergence::{ENDLESS, FLAT, REMOTE, ROUNDING};
use super::newton::Problem;
use super::recession::is_separated;
use crate::error::Result;
use crate::kernel::{least_eigenvalue, Vector};
use crate::status::Status;

/// Steps allowed before the data are tested for separation, and after.
const STEP_LIMITS: [usize; 2] = [12, 100];
/// A search that takes this many steps, twice over, may be creeping along a curved ridge.
const RIDGE_STEPS: usize = 8;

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

impl Problem<'_> {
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
                let least = FLAT.max(ROUNDING * system.observed.trace());
                let flat = least_eigenvalue(system.observed.symmetric_part()) < least;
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
                && !self.is_testable()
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
            // Where the valid region has no edges, an undefined likelihood is an overflow.
            let overflowed =
                ending == Ending::Blocked && !self.model.properties().has_unlisted_edges;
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
        Ending::Converged { flat: true } | Ending::Unfinished
            if problem.horizon.is_none() && problem.is_on_plateau(&point)? =>
        {
            Status::NoFiniteEstimate
        }
        Ending::Converged { flat: true } if problem.is_unresolved(&point)? => Status::NotConverged,
        Ending::Converged { .. } => Status::Ok,
        Ending::Blocked => Status::OutOfRange,
        Ending::Diverging | Ending::Endless => Status::NoFiniteEstimate,
        Ending::Unfinished | Ending::Lost => Status::NotConverged,
    };
    Ok(Maximum { point, status })
}
