//! A small set of units whose removal changes a conclusion about one coefficient.
//!
//! Units are removed in the order of their predicted effect, with a real refit and a fresh
//! linearization after each batch. The last few, and all of them in a small problem, are chosen one
//! at a time by real refits. Members that turn out not to be needed are then put back.

use super::partial::{refit_partly, TargetRefit};
use super::refit::Refit;
use crate::error::{check_filled, check_indices, Error, Result};
use crate::fit::{Converged, Fit};
use crate::kernel::blocks::map_each;
use crate::kernel::products::dot;
use crate::kernel::ranking::falling_order;
use crate::kernel::Vector;
use crate::status::Status;
use crate::units::Units;

/// A test must cross its level by this fraction, so that a refit which stops earlier still agrees.
const MARGIN: f64 = 1e-4;
/// Below this count of operations, every unit is tried by a real refit at every step.
const SMALL_PROBLEM: f64 = 6e6;
/// Otherwise this many are, once only a few more removals are needed.
const SHORTLIST: usize = 6;
/// With no more units than this, every pair is tried too.
const FEW_UNITS: usize = 100;
/// A flipped estimate is close to 0, so it needs many digits of the refit.
const TOLERANCE: f64 = 1e-10;

/// The conclusion to overturn.
pub struct Question<'a> {
    /// The coefficient's position.
    pub term: usize,
    /// Its value where the fit was given.
    pub estimate: f64,
    /// `None` to flip the sign. Otherwise the critical value of the Wald test after each number of
    /// informative rows is removed, from 0; the last entry serves for any greater number.
    pub critical: Option<&'a [f64]>,
    /// The dispersion, or `None` if each refit estimates it.
    pub dispersion: Option<f64>,
    /// The residual degrees of freedom of the full fit.
    pub residual_freedom: f64,
    /// The most units that may be removed.
    pub limit: usize,
}

/// A refit without some units.
#[derive(Clone)]
pub struct Reversal {
    /// The units removed, in the order chosen.
    pub members: Vec<usize>,
    /// The coefficient without them.
    pub estimate: f64,
    /// Its standard error.
    pub standard_error: f64,
    /// The residual degrees of freedom that have gone.
    rows_removed: usize,
    chisq: f64,
    /// The last refit on the way here that kept every coefficient.
    refit: Refit,
}

struct Search<'a> {
    fit: &'a Fit<'a>,
    units: &'a Units,
    question: &'a Question<'a>,
    /// The coefficient's derivative in the coordinates.
    contrast: Vector,
    /// The direction in which the coefficient is pushed.
    push: f64,
    /// Whether the test is to be made significant, rather than not.
    gaining: bool,
    small: bool,
}

impl Search<'_> {
    fn dispersion(&self, chisq: f64, rows_removed: usize) -> f64 {
        self.question
            .dispersion
            .unwrap_or(chisq / (self.question.residual_freedom - rows_removed as f64))
    }

    fn critical(&self, rows_removed: usize) -> Option<f64> {
        self.question.critical.map(|critical| critical[rows_removed.min(critical.len() - 1)])
    }

    /// How far an estimate still has to be pushed; below zero once it is far enough.
    fn gap(&self, estimate: f64, standard_error: f64, rows_removed: usize) -> f64 {
        match self.critical(rows_removed) {
            None => {
                -self.push * estimate
                    + 1e-6 * self.contrast.norm() * self.fit.model().scale.residual
            }
            Some(critical) if self.gaining => {
                critical * (1.0 + MARGIN) - self.push * estimate / standard_error
            }
            Some(critical) => -self.push * estimate / standard_error - critical * (1.0 - MARGIN),
        }
    }

    fn gap_of(&self, state: &Reversal) -> f64 {
        self.gap(state.estimate, state.standard_error, state.rows_removed)
    }

    /// The coefficient without `members`. `None` if it is lost, or is significant the other way.
    fn without(&self, members: Vec<usize>, from: &Refit) -> Result<Option<Reversal>> {
        let rows = self.units.union(&members);
        let refit = from.moved(self.fit.model(), &rows)?;
        let target = match &refit {
            Some(refit) => Some(TargetRefit {
                shift: self.contrast.dot(&refit.point),
                standard_error: refit.whitener.tr_mul(&self.contrast).norm(),
                chisq: refit.totals.chisq,
                aliased: 0,
            }),
            None => refit_partly(self.fit, &rows, &self.contrast, TOLERANCE)?,
        };
        let Some(TargetRefit { shift, standard_error, chisq, aliased }) = target else {
            return Ok(None);
        };
        let counted = rows.iter().filter(|&&row| self.fit.counted(row)).count();
        let rows_removed = counted.saturating_sub(aliased);
        let estimate = self.question.estimate + self.fit.moved()[self.question.term] + shift;
        let standard_error = standard_error * self.dispersion(chisq, rows_removed).sqrt();
        let refit = refit.unwrap_or_else(|| from.clone());
        let overshot = self.critical(rows_removed).is_some_and(|critical| {
            let significant_beyond =
                self.push * estimate / standard_error >= critical * (1.0 - MARGIN);
            !(standard_error > 0.0 && standard_error.is_finite() && critical.is_finite())
                || (!self.gaining && significant_beyond)
        });
        Ok((!overshot).then_some(Reversal {
            members,
            estimate,
            standard_error,
            rows_removed,
            chisq,
            refit,
        }))
    }

    /// The remaining units in falling order of how much each is predicted to close the gap.
    fn ranking(&self, state: &Reversal) -> Result<Vec<(usize, f64)>> {
        let contrast = state.refit.whitener.tr_mul(&self.contrast);
        // This is 1 unless some coefficient has been lost since that refit.
        let rescaling = state.standard_error.powi(2)
            / (contrast.norm_squared() * self.dispersion(state.chisq, state.rows_removed));
        let mut gains = state.refit.one_step_all(
            self.fit,
            self.fit.model(),
            self.units,
            |result, change, workspace| {
                if !matches!(result.status, Status::Ok | Status::NotIdentified) {
                    return f64::NAN;
                }
                let mut solved = contrast.clone();
                workspace.expected.solve(solved.as_mut_slice());
                let rows_removed = state.rows_removed + workspace.contribution.freedom;
                let variance = contrast.dot(&solved)
                    * rescaling
                    * self.dispersion(state.chisq - result.fall.chisq, rows_removed);
                self.gap_of(state)
                    - self.gap(
                        state.estimate - dot(contrast.as_slice(), change),
                        variance.sqrt(),
                        rows_removed,
                    )
            },
        )?;
        state.members.iter().for_each(|&unit| gains[unit] = f64::NAN);
        Ok(falling_order(&gains).into_iter().map(|unit| (unit, gains[unit])).collect())
    }

    fn extended(&self, state: &Reversal, more: &[(usize, f64)]) -> Result<Option<Reversal>> {
        let members = state.members.iter().copied().chain(more.iter().map(|(unit, _)| *unit));
        self.without(members.collect(), &state.refit)
    }

    /// Removes a batch that is predicted to close half the gap, or else the best single unit.
    fn advance(&self, state: &Reversal, limit: usize) -> Result<Option<Reversal>> {
        let (ranking, gap) = (self.ranking(state)?, self.gap_of(state));
        let mut closed = 0.0;
        let helpful = ranking.iter().take(limit - state.members.len()).take_while(|(_, gain)| {
            closed += gain;
            *gain > 0.0 && closed < gap
        });
        let mut batch = if self.small { 0 } else { helpful.count().div_ceil(2) };
        while batch > 1 {
            match self.extended(state, &ranking[..batch])? {
                Some(next) if (0.0..gap).contains(&self.gap_of(&next)) => return Ok(Some(next)),
                _ => batch /= 2,
            }
        }
        for shortlist in ranking.chunks(if self.small { usize::MAX } else { SHORTLIST }).take(4) {
            let tried = map_each(self.fit.model().control, shortlist, |unit| {
                self.extended(state, std::slice::from_ref(unit))
            })?;
            if let Some(best) =
                tried.into_iter().flatten().min_by(|a, b| self.gap_of(a).total_cmp(&self.gap_of(b)))
            {
                return Ok(Some(best));
            }
        }
        Ok(None)
    }

    /// Puts back members that are not needed, the last chosen first.
    fn prune(&self, mut state: Reversal) -> Result<Reversal> {
        let work = (self.fit.rows() * (self.fit.dimension().pow(2) + 80)) as f64;
        let patience = ((1e8 / work) as usize).max(SHORTLIST);
        'shrink: loop {
            for position in (0..state.members.len()).rev().take(patience) {
                let mut members = state.members.clone();
                members.remove(position);
                if let Some(smaller) =
                    self.without(members, &state.refit)?.filter(|next| self.gap_of(next) < 0.0)
                {
                    state = smaller;
                    continue 'shrink;
                }
            }
            return Ok(state);
        }
    }

    /// Two units that mask each other can reverse a result that no first choice comes closer to.
    fn best_pair(&self, full: &Reversal) -> Result<Option<Reversal>> {
        let pairs: Vec<Vec<usize>> =
            (0..self.units.count()).flat_map(|b| (0..b).map(move |a| vec![a, b])).collect();
        let reversing = |pair: &Vec<usize>| {
            Ok(self.without(pair.clone(), &full.refit)?.filter(|next| self.gap_of(next) < 0.0))
        };
        let found = map_each(self.fit.model().control, &pairs, reversing)?;
        Ok(found.into_iter().flatten().min_by(|a, b| self.gap_of(a).total_cmp(&self.gap_of(b))))
    }

    fn run(&self, mut state: Reversal, limit: usize) -> Result<Option<Reversal>> {
        while state.members.len() < limit {
            let Some(next) = self.advance(&state, limit)? else { break };
            if self.gap_of(&next) < 0.0 {
                return self.prune(next).map(Some);
            }
            state = next;
        }
        Ok(None)
    }
}

/// The full fit, and the smallest reversal found.
pub fn smallest_reversal(
    fit: &Converged,
    units: &Units,
    question: &Question,
) -> Result<(Reversal, Option<Reversal>)> {
    let p = fit.dimension();
    check_indices("the term", &[question.term], fit.coefficients())?;
    if fit.health().diverging.contains(&question.term) {
        return Err(Error::Diverges { term: question.term });
    }
    check_filled("the list of critical values", question.critical.map_or(1, <[f64]>::len))?;
    let contrast = fit.to_coefficients().row(question.term).transpose();
    let properties = fit.model().properties();
    let pass_cost =
        if properties.local_contributions { fit.rows() as f64 } else { properties.pass_cost };
    let small = units.count() as f64 * pass_cost * (0.25 * (p * p) as f64 + 20.0) <= SMALL_PROBLEM;
    let mut search = Search { fit, units, question, contrast, push: 0.0, gaining: true, small };
    let full =
        search.without(Vec::new(), &Refit::full(fit, TOLERANCE)?)?.ok_or(Error::NotAtMaximum)?;
    let sign = full.estimate.signum();
    search.gaining = search
        .critical(0)
        .is_some_and(|critical| full.estimate.abs() <= critical * full.standard_error);
    // Significance can be gained on either side.
    let pushes = if search.gaining { vec![sign, -sign] } else { vec![-sign] };
    let mut best: Option<Reversal> = None;
    for push in pushes {
        search.push = push;
        let limit =
            best.as_ref().map_or(question.limit, |best| best.members.len().saturating_sub(1));
        best = search.run(full.clone(), limit)?.or(best);
        let pair_would_do = best.as_ref().map_or(limit >= 2, |best| best.members.len() > 2);
        if pair_would_do && small && units.count() <= FEW_UNITS {
            best = search.best_pair(&full)?.or(best);
        }
    }
    Ok((full, best))
}
