//! A robust variance by a *narrow* pass over the data: one along solutions that are already known.
//!
//! It needs no information matrix and no sum of outer products, so its work is that of one score.

use super::clusters::Clustering;
use super::leverage::{leverage_factor, Leverages};
use crate::error::Result;
use crate::inference::sandwich::FULL_LEVERAGE;
use crate::inference::variance::UNINVOLVED;
use crate::interface::{Information, Model, Removal, Scores};
use crate::kernel::{dot, sorted_eigen, Matrix};
use crate::series::approximation::{Solved, VarianceQuery};

/// With less information left than this in some direction, subtraction loses too many digits.
const LEAST_EIGENVALUE: f64 = 1e-6;

/// The data without one unit, at their estimate.
pub struct NarrowPass<'a> {
    pub model: Model<'a>,
    pub query: VarianceQuery<'a>,
    pub point: &'a [f64],
    pub solved: &'a Solved,
}

impl NarrowPass<'_> {
    /// Gives `work` the scores along the solutions and then some other `axes`, and their number.
    fn with_scores<T>(
        &self,
        axes: &[f64],
        work: impl FnOnce(&dyn Scores, usize) -> Result<T>,
    ) -> Result<T> {
        self.model.control.check()?;
        let (p, columns) = (self.point.len(), [&self.solved.solutions[..], axes].concat());
        let basis = Matrix::from_vec(p, columns.len() / p, columns);
        let derivatives = self.model.at(self.point, Information::Expected)?;
        let along = derivatives.along(&basis);
        let scores = along.scores(Removal::of(self.query.rows))?;
        work(&*scores, basis.ncols())
    }

    /// For each clustering, the weighted sum of its squared scores along each solution.
    pub fn sums_of_squares(&self, clusterings: &[Clustering]) -> Result<Vec<Vec<f64>>> {
        self.with_scores(&[], |scores, width| {
            let of_clustering = |clustering: &Clustering| {
                let (mut sums, mut score) = (vec![0.0; width], vec![0.0; width]);
                for cluster in 0..clustering.units.count() {
                    scores.add(clustering.units.rows(&cluster), &mut score)?;
                    for (sum, x) in sums.iter_mut().zip(&mut score) {
                        *sum += clustering.weight(cluster) * std::mem::take(x).powi(2);
                    }
                }
                Ok(sums)
            };
            clusterings.iter().map(of_clustering).collect()
        })
    }

    /// Directions along which a row's squared length is the rise in its leverage, where the score
    /// is linear. `None` if the deletion is large, or leaves next to no information along some.
    fn leverage_axes(&self) -> Result<Option<Vec<f64>>> {
        let (p, VarianceQuery { rows, lost, .. }) = (self.point.len(), self.query);
        if 2 * rows.len() > p {
            return Ok(None);
        }
        let derivatives = self.model.origin(Information::Expected)?;
        let (scores, mut own) =
            (derivatives.scores(Removal::default())?, Matrix::zeros(p, rows.len()));
        for (&row, out) in rows.iter().zip(own.as_mut_slice().chunks_exact_mut(p)) {
            scores.add_whitened_row(row, out)?;
        }
        let (values, vectors) = sorted_eigen(own.tr_mul(&own));
        let (mut axes, lost) = (Vec::new(), lost.map_or(0, Matrix::ncols));
        for (value, axis) in values.iter().zip((own * vectors).column_iter()).skip(lost) {
            if 1.0 - value < LEAST_EIGENVALUE {
                return Ok(None);
            }
            axes.extend(axis.iter().map(|x| x / (1.0 - value).sqrt()));
        }
        Ok(Some(axes))
    }

    /// The sums of HC2 or HC3 for a linear score, with the leverages of the rows that remain.
    pub fn with_new_leverages(&self, leverages: &Leverages) -> Result<Option<Vec<f64>>> {
        let Some(axes) = self.leverage_axes()? else { return Ok(None) };
        let (variances, count) = (&self.solved.variances, self.solved.variances.len());
        self.with_scores(&axes, |scores, width| {
            let (mut sums, mut both) = (vec![0.0; count], vec![0.0; 2 * width]);
            for (row, before) in leverages.values.iter().enumerate() {
                both.fill(0.0);
                let (score, whitened) = both.split_at_mut(width);
                scores.add(&[row], score)?;
                scores.add_whitened_row(row, whitened)?;
                let leverage = before + dot(&whitened[count..], &whitened[count..]);
                let factor = leverage_factor(leverage, leverages.power);
                for (k, sum) in sums.iter_mut().enumerate() {
                    let is_undefined = leverage >= FULL_LEVERAGE
                        && whitened[k].powi(2) > UNINVOLVED.powi(2) * variances[k];
                    *sum += if is_undefined { f64::NAN } else { factor * score[k] * score[k] };
                }
            }
            Ok(Some(sums))
        })
    }
}
