//! Refits of linear least squares by rank-one updates, which predict every single move exactly.
//!
//! With `V` the inverse of the remaining information, row `i` has the leverage `h = a' V a`, the
//! weight `z = a' V c` in the estimate, and a residual `r`. Its pivot is `d = 1 - h` if it remains,
//! and `-1 - h` if it has gone. Moving it takes `z r / d` from the estimate, adds `z^2 / d` to the
//! variance, and takes `r^2 / d` from the sum of squares.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::first_order::FirstOrder;
use super::goal::Outcome;
use super::hypothesis::Hypothesis;
use super::meat::Clusterings;
use super::refitter::{Costs, Detail, Move, PredictedMove, Refitter, State, Trial};
use crate::error::{Error, Result};
use crate::interface::{Removal, Scores};
use crate::kernel::{cut, dot, whitener, Matrix, Rows, Vector, Work, BLOCK};

/// A row with a smaller pivot is never removed: the update would keep too few digits.
const LEAST_PIVOT: f64 = 1e-7;
/// After this many updates, or as many as there are coefficients, the fit is made afresh.
const MOST_UPDATES: usize = 100;
const PATIENCE: Work = Work(4e9);

#[derive(Clone)]
pub struct LinearFit {
    inverse: Matrix,
    /// The estimate, less that of all the data.
    shift: Vector,
    leverages: Vec<f64>,
    weights: Vec<f64>,
    residuals: Vec<f64>,
    /// 1 for a row that remains, and -1 for one that has gone.
    sides: Vec<f64>,
    updates: usize,
}

pub struct RankOne<'a> {
    hypothesis: Hypothesis<'a>,
    tangent: &'a FirstOrder,
    clusterings: Option<Clusterings>,
    met_extreme_row: AtomicBool,
}

impl LinearFit {
    fn pivot(&self, row: usize) -> f64 {
        self.sides[row] - self.leverages[row]
    }

    fn squares(&self) -> f64 {
        self.residuals.iter().zip(&self.sides).map(|(r, side)| side.max(0.0) * r * r).sum()
    }
}

/// The target's own part of each score, as if it were the only coefficient.
impl Scores for LinearFit {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        let own = |&row: &usize| self.sides[row].max(0.0) * self.weights[row] * self.residuals[row];
        score[0] += rows.iter().map(own).sum::<f64>();
        Ok(())
    }

    /// A row that is fitted exactly has no score, whatever divides it.
    fn add_whitened_row(&self, row: usize, out: &mut [f64]) -> Result<()> {
        out[0] +=
            if self.pivot(row) > LEAST_PIVOT { self.leverages[row].abs().sqrt() } else { 0.0 };
        Ok(())
    }
}

impl<'a> RankOne<'a> {
    /// The units must be the rows.
    pub fn new(hypothesis: Hypothesis<'a>, tangent: &'a FirstOrder) -> Self {
        let labelled = |sandwich| Clusterings::new(sandwich, hypothesis.fit().rows());
        let clusterings = hypothesis.variance.sandwich.as_ref().map(labelled);
        Self { hypothesis, tangent, clusterings, met_extreme_row: AtomicBool::new(false) }
    }

    /// Whether a row was passed over for its small pivot, although it is not fitted exactly.
    pub fn met_extreme_row(&self) -> bool {
        self.met_extreme_row.load(Relaxed)
    }

    fn recomputed(&self, members: &[usize]) -> Option<LinearFit> {
        let (rows, tangent) = (self.tangent.rows(), self.tangent);
        let mut sides = vec![1.0_f64; rows.count()];
        members.iter().for_each(|&row| sides[row] = -1.0);
        let root = whitener(rows.gram(|row| sides[row].max(0.0)))
            .filter(|root| root.amax().powi(2) * LEAST_PIVOT < 1.0)?;
        let inverse = &root * root.transpose();
        let kept: Vec<f64> =
            tangent.residuals.iter().zip(&sides).map(|(r, side)| side.max(0.0) * r).collect();
        let shift = &inverse * rows.combine(&kept);
        let mut leverages = Vec::with_capacity(rows.count());
        for block in cut(0..rows.count(), BLOCK) {
            let whitened = rows.part(block).times(&root);
            leverages.extend(Rows::new(&whitened, rows.width()).iter().map(|row| dot(row, row)));
        }
        let moves = tangent.times(&shift);
        Some(LinearFit {
            weights: tangent.times(&(&inverse * &tangent.gradient)),
            residuals: tangent.residuals.iter().zip(moves).map(|(r, moved)| r - moved).collect(),
            inverse,
            shift,
            leverages,
            sides,
            updates: 0,
        })
    }

    fn update(&self, mut fit: LinearFit, row: usize) -> Option<LinearFit> {
        let pivot = Some(fit.pivot(row)).filter(|pivot| pivot.abs() > LEAST_PIVOT)?;
        let solved = &fit.inverse * Vector::from_column_slice(self.tangent.rows().row(row));
        let (weight, residual) = (fit.weights[row] / pivot, fit.residuals[row] / pivot);
        let columns = fit.leverages.iter_mut().zip(&mut fit.weights).zip(&mut fit.residuals);
        for (((h, z), r), hat) in columns.zip(self.tangent.times(&solved)) {
            (*h, *z, *r) = (*h + hat * hat / pivot, *z + hat * weight, *r + hat * residual);
        }
        fit.inverse.ger(pivot.recip(), &solved, &solved, 1.0);
        fit.shift.axpy(-residual, &solved, 1.0);
        fit.sides[row] = -fit.sides[row];
        fit.updates += 1;
        Some(fit)
    }

    fn unit_variance(&self, fit: &LinearFit) -> f64 {
        self.tangent.gradient.dot(&(&fit.inverse * &self.tangent.gradient))
    }

    fn outcome(&self, fit: &LinearFit, members: &[usize]) -> Result<Outcome> {
        let Hypothesis { variance, estimate, .. } = self.hypothesis;
        let df = variance.residual_df - members.len() as f64;
        let unscaled = match &variance.sandwich {
            Some(sandwich) => {
                let (removal, rank) = (Removal::of(members), self.hypothesis.fit().coefficients());
                sandwich.of_one_score(self.hypothesis.fit().model().control, fit, removal, rank)?
            }
            None => self.unit_variance(fit),
        };
        let std_error = (unscaled * variance.factor(fit.squares(), df)).sqrt();
        let estimate = estimate + self.tangent.gradient.dot(&fit.shift);
        Ok(Outcome::new(
            estimate,
            std_error,
            self.hypothesis.critical.at(variance.test_df(members, df)),
        ))
    }
}

impl Refitter for RankOne<'_> {
    type Fit = LinearFit;

    fn costs(&self) -> Costs {
        let (n, p) =
            (self.hypothesis.fit().rows() as f64, self.hypothesis.fit().dimension() as f64);
        let robust = if self.clusterings.is_some() { 40.0 * n } else { 0.0 };
        let refit = Work(1e3 + n * (6.0 + 0.6 * p) + p * p + robust);
        Costs {
            predictions: Work(16.0 * n + 0.5 * robust),
            refit,
            failure: refit,
            patience: PATIENCE,
        }
    }

    fn predicts_exactly(&self) -> bool {
        self.clusterings.is_none()
    }

    fn full(&self) -> Result<State<LinearFit>> {
        let fit = self.recomputed(&[]).ok_or(Error::NotAtMaximum)?;
        Ok(State::full(self.outcome(&fit, &[])?, fit))
    }

    fn refit(&self, from: &State<LinearFit>, members: &[usize]) -> Result<Trial<LinearFit>> {
        let (moved, p) = (from.toggled(members), self.hypothesis.fit().dimension());
        let is_fresh = moved.len() > p || from.fit.updates >= MOST_UPDATES.max(p);
        let update = || moved.iter().try_fold(from.fit.clone(), |fit, &row| self.update(fit, row));
        let fit = is_fresh.then(|| self.recomputed(members)).flatten();
        let fit = if fit.is_none() && moved.len() <= p { update() } else { fit };
        let work = self.costs().refit * if is_fresh { 4 + p / 4 } else { moved.len() } as f64;
        // A failure says nothing of the target, only that this is no way to go.
        let outcome = fit.as_ref().map_or(Ok(from.outcome), |fit| self.outcome(fit, members))?;
        Ok(Trial { outcome, fit, work })
    }

    fn predict(
        &self,
        from: &State<LinearFit>,
        units: &[usize],
        way: Move,
        detail: Detail,
        gap: impl Fn(Outcome) -> f64 + Sync,
    ) -> Result<Vec<PredictedMove>> {
        let (fit, hypothesis) = (&from.fit, self.hypothesis);
        let (variance, squares) = (self.unit_variance(fit), fit.squares());
        let side = if way == Move::Remove { 1.0 } else { -1.0 };
        let df = hypothesis.variance.residual_df - from.size() as f64 - side;
        let critical = hypothesis.critical.at(hypothesis.variance.test_df(&from.members, df));
        let score = |row: usize| fit.weights[row] * fit.residuals[row];
        let ratios = self.clusterings.as_ref().filter(|_| detail > Detail::Estimate).map(|found| {
            let kept = |row: usize| fit.sides[row].max(0.0) * score(row);
            found.ratios(hypothesis.units, units, kept, |row| -side * score(row))
        });
        // The residual of a row that has been left alone in its level is only rounding.
        let rounding = self.tangent.noise + self.tangent.rounding * (squares / df).sqrt();
        let mut predictions = Vec::with_capacity(units.len());
        for (k, &unit) in units.iter().enumerate() {
            let (pivot, z, r) = (fit.pivot(unit), fit.weights[unit], fit.residuals[unit]);
            if pivot.abs() <= LEAST_PIVOT {
                self.met_extreme_row.fetch_or(r.abs() > rounding, Relaxed);
                continue;
            }
            let (estimate, mut doubt) =
                (from.outcome.estimate - z * r / pivot, fit.leverages[unit]);
            let std_error = match &ratios {
                _ if detail == Detail::Estimate => from.outcome.std_error,
                Some(ratios) => {
                    let leverage = (fit.leverages[unit] / pivot).abs();
                    doubt = (leverage * (1.0 / df + r * r / squares)).sqrt();
                    from.outcome.std_error * ratios[k].sqrt() * (1.0 + z * z / (pivot * variance))
                }
                None => {
                    let factor = hypothesis.variance.factor(squares - r * r / pivot, df);
                    ((variance + z * z / pivot) * factor).sqrt()
                }
            };
            predictions.push(PredictedMove {
                unit,
                gap: gap(Outcome::new(estimate, std_error, critical)),
                doubt,
            });
        }
        Ok(predictions)
    }
}
