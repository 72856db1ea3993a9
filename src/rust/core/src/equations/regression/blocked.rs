//! A regression with a blocked design, at one point. The likelihood sees each row in the
//! coordinates of its own block, and what it sums over a block is then lifted to the model's.

use std::borrow::Cow;

use super::derivatives::RegressionDerivatives;
use crate::error::Result;
use crate::interface::{
    Accelerations, Contribution, Contributions, Derivatives, Evaluation, Information, Removal,
    Residual, RowWeights, Scores, WhitenedJacobian,
};
use crate::kernel::{Control, Matrix};
use crate::predictor::{Blocked, Predictor, PredictorValues};

pub struct BlockedDerivatives<'a> {
    pub design: &'a Blocked<'a>,
    pub weights: &'a dyn RowWeights,
    pub local: RegressionDerivatives<'a>,
}

/// Something of the likelihood's that works in the coordinates of a block.
struct Lifted<'a, T: ?Sized> {
    design: &'a Blocked<'a>,
    local: Box<T>,
}

impl Contributions for Lifted<'_, dyn Contributions + '_> {
    fn add(&self, rows: &[usize], kind: Information, sum: &mut Contribution) -> Result<()> {
        let mut part = Contribution::default();
        for (block, own) in self.design.split(rows) {
            part.reset(self.design.width());
            self.local.add(&own, kind, &mut part)?;
            if own[0] == rows[0] {
                sum.residual = part.residual;
            }
            part.shorten();
            sum.add_lifted(&part, self.design.map(block));
        }
        Ok(())
    }

    fn residual(&self, row: usize) -> Residual {
        self.local.residual(row)
    }
}

impl WhitenedJacobian for Lifted<'_, dyn WhitenedJacobian + '_> {
    fn row(&self, row: usize, out: &mut [f64]) -> f64 {
        let mut local = vec![0.0; self.design.width()];
        let residual = self.local.row(row, &mut local);
        out.fill(0.0);
        self.design.lift(self.design.block_of(row), &local, out);
        residual
    }

    fn df(&self, rows: &[usize]) -> usize {
        self.local.df(rows)
    }

    fn root(&self, control: &Control, _: (usize, usize)) -> Result<Matrix> {
        self.design.root(control, |row, out| _ = self.local.row(row, out))
    }
}

impl Scores for Lifted<'_, dyn Scores + '_> {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        for (block, own) in self.design.split(rows) {
            let mut local = vec![0.0; self.design.width()];
            self.local.add(&own, &mut local)?;
            self.design.lift(block, &local, score);
        }
        Ok(())
    }

    fn add_whitened_row(&self, row: usize, out: &mut [f64]) -> Result<()> {
        let mut local = vec![0.0; self.design.width()];
        self.local.add_whitened_row(row, &mut local)?;
        self.design.lift(self.design.block_of(row), &local, out);
        Ok(())
    }
}

impl Derivatives for BlockedDerivatives<'_> {
    fn evaluate(&self, removal: Removal) -> Result<Evaluation> {
        let (totals, slopes) = self.local.slopes(removal)?;
        Ok(Evaluation { is_valid: totals.is_valid(), score: self.design.combine(&slopes), totals })
    }

    fn information(&self, removal: Removal, kind: Information) -> Result<Matrix> {
        self.local.control.check()?;
        let weights = self.weights.row_weights(&self.local.values.eta, removal, kind)?;
        Ok(self.design.gram(&weights))
    }

    fn contributions(&self) -> Result<Box<dyn Contributions + '_>> {
        Ok(Box::new(Lifted { design: self.design, local: self.local.contributions()? }))
    }

    fn scores<'s>(&'s self, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>> {
        Ok(Box::new(Lifted { design: self.design, local: self.local.scores(removal)? }))
    }

    fn jacobian(&self) -> Result<Box<dyn WhitenedJacobian + '_>> {
        Ok(Box::new(Lifted { design: self.design, local: self.local.jacobian()? }))
    }

    /// The rows are rotated one by one: within a block's sum, they could cancel.
    fn along<'s>(&'s self, basis: &'s Matrix) -> Box<dyn Derivatives + 's> {
        let values = PredictorValues {
            eta: Cow::Borrowed(&self.local.values.eta),
            gradient: self.design.times(basis).into(),
            dimension: basis.ncols(),
            hessian: None,
        };
        Box::new(RegressionDerivatives { values, ..self.local })
    }

    fn accelerations(&self) -> Result<Option<Accelerations<'_>>> {
        let (design, (_, p)) = (self.design, self.design.size());
        Ok(self.local.accelerations()?.map(|local| {
            Box::new(move |row: usize| {
                let (velocity, acceleration) = local(row);
                let map = design.map(design.block_of(row));
                let lift = Matrix::from_iterator(p, map.count(), map.iter().flatten().copied());
                (&lift * velocity, &lift * acceleration * lift.transpose())
            }) as Accelerations
        }))
    }
}
