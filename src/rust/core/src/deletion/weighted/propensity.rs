//! The first stage: the weights that a propensity model gives, at any value of its parameters.
//!
//! Those are the coordinates of its fit and, if the weights are stabilized, the share treated.

use crate::deletion::results::{by_unit, Batch};
use crate::deletion::Deleter;
use crate::error::{check_values, Error, Result};
use crate::fit::lost::{generic_direction, Lost};
use crate::fit::Fit;
use crate::inference::variance::Reduced;
use crate::interface::negligible_move;
use crate::kernel::{add_scaled, dot, Matrix, Rows};
use crate::likelihood::glm::Link;
use crate::predictor::Design;
use crate::status::Status;
use crate::units::Units;

const NO_DESIGN: &str = "the propensity model must have a linear predictor";
/// The chance that a separated row had of the other arm. With 0, it would leave the data.
const LEAST_CHANCE: f64 = 1e-10;

/// Whom the weighted arms stand for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Population {
    /// Each row has the inverse of the chance of its own arm.
    Everyone,
    /// The untreated have the odds of treatment.
    Treated,
    /// The treated have the odds against it.
    Untreated,
    /// Each row has the chance of the other arm.
    Overlap,
}

/// How weights are made from a propensity model.
#[derive(Clone, Copy)]
pub struct Weighting<'a> {
    /// Whom they stand for.
    pub population: Population,
    /// Whether each is also multiplied by the share of its arm.
    pub is_stabilized: bool,
    /// The model's link.
    pub link: Link,
    /// 1 for each treated row, and otherwise 0.
    pub treated: &'a [f64],
    /// The model's own prior weights.
    pub prior: &'a [f64],
}

/// The first stage without one unit.
#[derive(Clone, Default)]
pub struct FirstStage {
    pub point: Vec<f64>,
    pub lost: Option<Lost>,
    /// Why there is no estimate, if there is none.
    pub failure: Option<Status>,
}

impl FirstStage {
    pub fn is_separated(&self) -> bool {
        self.lost.as_ref().is_some_and(|lost| lost.diverging.is_some())
    }
}

/// Each row's weight, and the slope of its logarithm in the row's predictor.
pub struct Weights {
    pub values: Vec<f64>,
    pub slopes: Vec<f64>,
}

/// A propensity model at its estimate.
pub struct Propensity<'a> {
    pub fit: &'a Fit<'a>,
    pub weighting: Weighting<'a>,
    design: Design<'a>,
    /// The sum of the prior weights, the share of it that is treated, and the standard error of
    /// that share, which is the unit of its coordinate.
    total: f64,
    share: f64,
    share_error: f64,
}

impl<'a> Propensity<'a> {
    pub fn new(fit: &'a Fit<'a>, weighting: Weighting<'a>) -> Result<Self> {
        let Weighting { treated, prior, .. } = weighting;
        check_values("the treatment", treated, fit.rows(), |arm| arm == 0.0 || arm == 1.0)?;
        check_values("the prior weights", prior, fit.rows(), |weight| weight >= 0.0)?;
        if fit.health().maximum != Status::Ok {
            return Err(Error::NotAtMaximum);
        }
        let design = fit.model().equations.design().ok_or(Error::Undefined(NO_DESIGN))?;
        let total: f64 = prior.iter().sum();
        let share = dot(treated, prior) / total;
        let share_error = (share * (1.0 - share) / total).sqrt();
        Ok(Self { fit, weighting, design, total, share, share_error })
    }

    /// The number of parameters.
    pub fn dimension(&self) -> usize {
        self.fit.dimension() + usize::from(self.weighting.is_stabilized)
    }

    /// What a row adds to the equation of the share, in its coordinate, where that is `share`.
    fn share_score(&self, row: usize, share: f64) -> f64 {
        self.weighting.prior[row] * (self.weighting.treated[row] - share) / self.share_error
    }

    fn total_without(&self, rows: &[usize]) -> f64 {
        self.total - rows.iter().map(|&row| self.weighting.prior[row]).sum::<f64>()
    }

    fn share_at(&self, point: &[f64]) -> Option<f64> {
        point.get(self.fit.dimension()).map(|x| self.share + self.share_error * x)
    }

    /// The estimate without each unit, from the `deleter` of its fit.
    pub fn without(
        &self,
        deleter: &dyn Deleter,
        units: &Units,
        tolerance: f64,
    ) -> Result<Vec<FirstStage>> {
        let stage = |batch: &Batch, k: usize| {
            let (change, lost) = (batch.changes(self.fit.dimension()).row(k), batch.lost.get(&k));
            let mut point: Vec<f64> = change.iter().map(|x| -x).collect();
            if self.weighting.is_stabilized {
                let rows = units.rows(&batch.units[k]);
                let score: f64 = rows.iter().map(|&row| self.share_score(row, self.share)).sum();
                point.push(-score / self.total_without(rows));
            }
            let unknown = (!dot(&point, &point).is_finite()).then_some(batch.results[k].status);
            FirstStage {
                point,
                lost: lost.cloned(),
                failure: lost.and_then(|x| x.failure).or(unknown),
            }
        };
        by_unit(units.count(), |keep| {
            deleter.estimates(units, tolerance, None, &|batch| {
                keep(&batch.units, (0..batch.units.len()).map(|k| stage(batch, k)).collect());
                Ok(())
            })
        })
    }

    /// A row's weight and its slope, where its predictor has made this `change`. A separated row
    /// has none.
    fn weight(&self, row: usize, change: Option<f64>, share: Option<f64>) -> [f64; 2] {
        let is_treated = self.weighting.treated[row] == 1.0;
        let eta = change.filter(|_| self.fit.model().counts(row));
        let mean =
            eta.map(|change| self.weighting.link.mean(self.design.stored().base()[row] + change));
        let [own, other, slope] = match mean {
            None => [1.0, LEAST_CHANCE, 0.0],
            Some(mean) if is_treated => [mean.value, mean.complement, mean.slope],
            Some(mean) => [mean.complement, mean.value, -mean.slope],
        };
        let other = other.max(f64::EPSILON);
        let [weight, slope] = match (self.weighting.population, is_treated) {
            (Population::Everyone, _) => [own.recip(), -slope / own],
            (Population::Overlap, _) => [other, -slope / other],
            (Population::Treated, true) | (Population::Untreated, false) => [1.0, 0.0],
            _ => [other / own, -slope / (own * other)],
        };
        [weight * share.map_or(1.0, |x| if is_treated { x } else { 1.0 - x }), slope]
    }

    /// The weights of some `rows` at a `point`, where none is newly separated.
    pub fn weights_of(&self, rows: &[usize], point: &[f64]) -> Vec<f64> {
        let mut moves = self.design.move_of(&point[..self.fit.dimension()]);
        let weight = |&row: &usize| self.weight(row, Some(moves(row)), self.share_at(point))[0];
        rows.iter().map(weight).collect()
    }

    /// Those of all the rows. Any that is separated has its limit.
    pub fn weights(&self, stage: &FirstStage) -> Weights {
        let moves = self.design.moves(&stage.point[..self.fit.dimension()]);
        let diverging = stage.lost.as_ref().and_then(|lost| lost.diverging.as_ref());
        let away = diverging.map(|lost| self.design.moves(generic_direction(lost).as_slice()));
        let away = away.map(|moves| (negligible_move(&moves), moves));
        let is_finite =
            |row: usize| away.as_ref().map_or(true, |(least, x)| x[row].abs() <= *least);
        let share = self.share_at(&stage.point);
        let weight = |row| self.weight(row, is_finite(row).then_some(moves[row]), share).into();
        let (values, slopes) = (0..moves.len()).map(weight).unzip();
        Weights { values, slopes }
    }

    /// The root mean square change in the predictors, for a step of length 1 in the worst way.
    pub fn typical_move(&self) -> Result<f64> {
        let ones = vec![(self.fit.rows() as f64).recip(); self.fit.rows()];
        let spread = self.design.gram(self.fit.model().control, &ones)?;
        let of_share = self.share_error / self.share.min(1.0 - self.share);
        Ok(spread.symmetric_eigenvalues().max().sqrt().max(of_share))
    }

    /// The derivatives of some targets in the parameters, by columns, from their `influences` in
    /// the logarithm of each row's weight.
    pub fn gradients(&self, point: &[f64], weights: &Weights, influences: Rows) -> Matrix {
        let mut gradients = Matrix::zeros(self.dimension(), influences.width());
        for (target, mut gradient) in gradients.column_iter_mut().enumerate() {
            let of_rows = || influences.iter().map(|row| row[target]);
            let along: Vec<f64> = of_rows().zip(&weights.slopes).map(|(a, b)| a * b).collect();
            gradient.rows_mut(0, self.fit.dimension()).copy_from(&self.design.combine(&along));
            if let Some(share) = self.share_at(point) {
                let slope = |arm: &f64| self.share_error / (share + arm - 1.0);
                let slopes = self.weighting.treated.iter().map(slope);
                gradient[self.fit.dimension()] = of_rows().zip(slopes).map(|(a, b)| a * b).sum();
            }
        }
        gradients
    }

    /// Adds to the `influences` of the rows that remain without some `rows` what each does through
    /// this stage. Returns whether that could be found.
    pub fn add_influences(
        &self,
        (rows, stage): (&[usize], &FirstStage),
        weights: &Weights,
        influences: &mut [f64],
    ) -> Result<bool> {
        let (q, count) = (self.fit.dimension(), influences.len() / self.fit.rows());
        let gradients = self.gradients(&stage.point, weights, Rows::new(influences, count));
        let (point, lost) = (&stage.point[..q], stage.lost.as_ref());
        let reduced = Reduced { rows, point, lost, coefficients: q };
        let found = reduced.influences(self.fit.model(), &gradients.rows(0, q).into_owned())?;
        let Some(found) = found else { return Ok(false) };
        add_scaled(influences, 1.0, &found);
        if let Some(share) = self.share_at(&stage.point) {
            let slopes: Vec<f64> = gradients.row(q).iter().copied().collect();
            let total = self.total_without(rows);
            for (row, own) in influences.chunks_exact_mut(count).enumerate() {
                if rows.binary_search(&row).is_err() {
                    add_scaled(own, self.share_score(row, share) / total, &slopes);
                }
            }
        }
        Ok(true)
    }
}
