//! What rows with several predictors contribute. Each is a block of the whitened Jacobian.

use super::{lift, Independent, Remaining, RowModel};
use crate::error::{Error, Result};
use crate::kernel::control::Control;
use crate::kernel::products::{add_outer, add_scaled, dot, Rows};
use crate::kernel::spectral::sorted_eigen;
use crate::kernel::Matrix;
use crate::model::contribution::{Contribution, Contributions, Residual, Scores, WhitenedJacobian};
use crate::model::{Information, Removal};

const NO_JACOBIAN: &str = "without a model for the censoring its responses have no variance to \
    whiten them by, so there is no hat matrix; `obs_influence()` gives each row's leverage";

/// The rows at one value of the predictor.
pub struct RowsAt<'a, R> {
    pub likelihood: &'a Independent<R>,
    pub eta: &'a [f64],
    pub gradient: Rows<'a>,
}

pub struct RowScores<'a, R> {
    rows: RowsAt<'a, R>,
    remaining: Remaining<'a, R>,
}

impl<'a, R: RowModel> RowsAt<'a, R> {
    fn eta_of(&self, row: usize) -> &'a [f64] {
        self.likelihood.by_rows(self.eta).row(row)
    }

    pub fn scores(self, removal: Removal<'a>) -> RowScores<'a, R> {
        RowScores { remaining: Remaining::new(&self.likelihood.0, removal), rows: self }
    }

    /// Makes `sum` all the data less what remains. Merging predictors changes every row.
    fn set_difference(
        &self,
        remaining: Remaining<R>,
        kind: Information,
        sum: &mut Contribution,
    ) -> Result<()> {
        sum.score.fill(0.0);
        sum.release_rows();
        let all = Remaining::new(remaining.model, Removal::default());
        for (sign, data) in [(1.0, all), (-1.0, remaining)] {
            let mut slopes = self.eta.to_vec();
            data.evaluate(0, &mut slopes);
            add_scaled(&mut sum.score, sign, self.gradient.combine(&slopes).as_slice());
            *sum.dense_mut() +=
                data.information(&Control::default(), self.eta, self.gradient, kind)? * sign;
        }
        Ok(())
    }
}

impl<R: RowModel> Contributions for RowsAt<'_, R> {
    fn add(&self, rows: &[usize], kind: Information, sum: &mut Contribution) -> Result<()> {
        let (model, k) = (&self.likelihood.0, self.height());
        let (mut slopes, mut lifted) = (vec![0.0; k], vec![0.0; self.gradient.width()]);
        for &row in rows {
            let eta = self.eta_of(row);
            let totals = self.likelihood.examine(row, eta, &mut slopes);
            if row == rows[0] {
                sum.residual = self.likelihood.residual(row, eta, totals);
            }
            if !model.counts(row) {
                continue;
            }
            lift(self.gradient, row, &slopes, &mut sum.score);
            model.information(row, eta, kind, &mut |weight, direction| {
                lifted.fill(0.0);
                lift(self.gradient, row, direction, &mut lifted);
                sum.add_row(&lifted, weight, 0.0);
            });
            sum.slopes.extend((k * row..).zip(slopes.iter().copied()));
            sum.totals += totals;
            sum.freedom += k;
        }
        let remaining = Remaining::new(model, Removal::of(rows));
        if remaining.merged.is_empty() {
            return Ok(());
        }
        self.set_difference(remaining, kind, sum)
    }

    fn residual(&self, row: usize) -> Residual {
        let (eta, mut slopes) = (self.eta_of(row), vec![0.0; self.height()]);
        self.likelihood.residual(row, eta, self.likelihood.examine(row, eta, &mut slopes))
    }

    fn jacobian(&self) -> Result<&dyn WhitenedJacobian> {
        R::HAS_EXPECTED.then_some(self as _).ok_or(Error::Undefined(NO_JACOBIAN))
    }
}

impl<R: RowModel> WhitenedJacobian for RowsAt<'_, R> {
    fn height(&self) -> usize {
        self.likelihood.0.size().1
    }

    /// By the symmetric root of the row's information.
    fn row(&self, index: usize, out: &mut [f64]) -> f64 {
        let (model, k) = (&self.likelihood.0, self.height());
        let (row, own) = (index / k, index % k);
        out.fill(0.0);
        if !model.counts(row) {
            return 0.0;
        }
        let (eta, mut slopes, mut information) =
            (self.eta_of(row), vec![0.0; k], Matrix::zeros(k, k));
        model.evaluate(row, eta, &mut slopes);
        model.information(row, eta, Information::Expected, &mut |weight, direction| {
            add_outer(&mut information, weight, direction, direction)
        });
        let ((values, vectors), mut residual) = (sorted_eigen(information), 0.0);
        for (&value, vector) in values.iter().zip(vectors.column_iter()) {
            if value > 1e-15 * values[0] {
                let (root, share) = (value.sqrt(), vector[own]);
                lift(self.gradient, row, (vector * (root * share)).as_slice(), out);
                residual += share * dot(vector.as_slice(), &slopes) / root;
            }
        }
        residual
    }

    fn freedom(&self, rows: &[usize]) -> usize {
        self.height() * rows.iter().filter(|&&row| self.likelihood.0.counts(row)).count()
    }
}

impl<R: RowModel> Scores for RowScores<'_, R> {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        let mut slopes = vec![0.0; self.rows.height()];
        for &row in rows {
            slopes.copy_from_slice(self.rows.eta_of(row));
            self.remaining.evaluate(row, &mut slopes);
            lift(self.rows.gradient, row, &slopes, score);
        }
        Ok(())
    }
}
