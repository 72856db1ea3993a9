//! What rows with several predictors contribute. Each is a block of the whitened Jacobian.

use super::{lift, Independent, Remaining, RowModel};
use crate::error::Result;
use crate::interface::{
    Contribution, Contributions, Information, Removal, Residual, Scores, WhitenedJacobian,
};
use crate::kernel::{add_outer, add_scaled, dot, sorted_eigen, Control, Matrix};
use crate::predictor::Tangent;

/// The rows at one value of the predictor.
pub struct RowsAt<'a, R> {
    pub likelihood: &'a Independent<R>,
    pub at: Tangent<'a>,
}

pub struct RemainingScores<'a, R> {
    rows: RowsAt<'a, R>,
    remaining: Remaining<'a, R>,
}

impl<'a, R: RowModel> RowsAt<'a, R> {
    fn eta_of(&self, row: usize) -> &'a [f64] {
        self.likelihood.by_rows(self.at.eta).row(row)
    }

    pub fn scores(self, removal: Removal<'a>) -> RemainingScores<'a, R> {
        RemainingScores { remaining: Remaining::new(&self.likelihood.0, removal), rows: self }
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
            let mut slopes = self.at.eta.to_vec();
            data.evaluate(0, &mut slopes);
            add_scaled(&mut sum.score, sign, self.at.gradient.combine(&slopes).as_slice());
            *sum.dense_mut() += data.information(&Control::default(), self.at, kind)? * sign;
        }
        Ok(())
    }
}

impl<R: RowModel> Contributions for RowsAt<'_, R> {
    fn add(&self, rows: &[usize], kind: Information, sum: &mut Contribution) -> Result<()> {
        let (model, k) = (&self.likelihood.0, self.height());
        let (mut slopes, mut lifted) = (vec![0.0; k], vec![0.0; self.at.gradient.width()]);
        for &row in rows {
            let eta = self.eta_of(row);
            let totals = self.likelihood.examine(row, eta, &mut slopes);
            if row == rows[0] {
                sum.residual = self.likelihood.residual(row, eta, totals);
            }
            if !model.counts(row) {
                continue;
            }
            lift(self.at.gradient, row, &slopes, &mut sum.score);
            model.information(row, eta, kind, &mut |weight, direction| {
                lifted.fill(0.0);
                lift(self.at.gradient, row, direction, &mut lifted);
                sum.add_row(&lifted, weight, 0.0);
            });
            sum.slopes.extend((k * row..).zip(slopes.iter().copied()));
            sum.totals += totals;
            sum.df += k;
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
                lift(self.at.gradient, row, (vector * (root * share)).as_slice(), out);
                residual += share * dot(vector.as_slice(), &slopes) / root;
            }
        }
        residual
    }

    fn df(&self, rows: &[usize]) -> usize {
        self.height() * rows.iter().filter(|&&row| self.likelihood.0.counts(row)).count()
    }
}

impl<R: RowModel> Scores for RemainingScores<'_, R> {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        let mut slopes = vec![0.0; self.rows.height()];
        for &row in rows {
            slopes.copy_from_slice(self.rows.eta_of(row));
            self.remaining.evaluate(row, &mut slopes);
            lift(self.rows.at.gradient, row, &slopes, score);
        }
        Ok(())
    }
}
