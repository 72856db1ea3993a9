//! A regression at one point, by the chain rule through its predictor.

use std::borrow::Cow;

use crate::error::Result;
use crate::interface::{
    Accelerations, Contribution, Contributions, Derivatives, Evaluation, Information, Likelihood,
    Removal, Residual, Scores, Totals, WhitenedJacobian,
};
use crate::kernel::{add_outer, Control, Matrix, Vector};
use crate::predictor::{PredictorHessian, PredictorValues};

pub struct RegressionDerivatives<'a> {
    pub control: &'a Control,
    pub likelihood: &'a dyn Likelihood,
    pub values: PredictorValues<'a>,
}

/// Another point's second derivatives, along the columns of `basis`.
struct RotatedHessian<'a> {
    hessian: &'a dyn PredictorHessian,
    basis: &'a Matrix,
}

impl PredictorHessian for RotatedHessian<'_> {
    fn add(&self, row: usize, weight: f64, sum: &mut Matrix) {
        let mut face = Matrix::zeros(self.basis.nrows(), self.basis.nrows());
        self.hessian.add(row, weight, &mut face);
        *sum += self.basis.tr_mul(&face) * self.basis;
    }
}

/// The likelihood's contributions, with the predictor's curvature in their observed information.
struct Curved<'a> {
    flat: Box<dyn Contributions + 'a>,
    values: &'a PredictorValues<'a>,
}

impl Contributions for Curved<'_> {
    fn add(&self, rows: &[usize], kind: Information, sum: &mut Contribution) -> Result<()> {
        self.flat.add(rows, kind, sum)?;
        let slopes = (kind == Information::Observed).then(|| sum.slopes.iter().copied());
        if let Some(curvature) = slopes.and_then(|slopes| self.values.curvature(slopes)) {
            *sum.dense_mut() -= curvature;
            // A likelihood that gives no slopes leaves the curvature to a pass.
            sum.approximate |= sum.slopes.is_empty();
        }
        Ok(())
    }

    fn residual(&self, row: usize) -> Residual {
        self.flat.residual(row)
    }
}

impl RegressionDerivatives<'_> {
    /// The measures of fit, and the derivative of the log-likelihood in each predictor.
    pub fn slopes(&self, removal: Removal) -> Result<(Totals, Vec<f64>)> {
        self.control.check()?;
        let mut slopes = self.values.eta.to_vec();
        Ok((self.likelihood.evaluate(0, &mut slopes, removal)?, slopes))
    }
}

impl Derivatives for RegressionDerivatives<'_> {
    fn evaluate(&self, removal: Removal) -> Result<Evaluation> {
        let (totals, slopes) = self.slopes(removal)?;
        let score = self.values.rows().combine(&slopes);
        Ok(Evaluation { is_valid: totals.is_valid(), score, totals })
    }

    fn information(&self, removal: Removal, kind: Information) -> Result<Matrix> {
        let values = &self.values;
        let mut information =
            self.likelihood.information(self.control, values.tangent(), removal, kind)?;
        if kind == Information::Observed && values.hessian.is_some() {
            let slopes = self.slopes(removal)?.1.into_iter().enumerate();
            values.curvature(slopes).into_iter().for_each(|curvature| information -= curvature);
        }
        Ok(information)
    }

    fn contributions(&self) -> Result<Box<dyn Contributions + '_>> {
        let flat = self.likelihood.contributions(self.values.tangent())?;
        Ok(match self.values.hessian {
            Some(_) => Box::new(Curved { flat, values: &self.values }),
            None => flat,
        })
    }

    fn scores<'s>(&'s self, removal: Removal<'s>) -> Result<Box<dyn Scores + 's>> {
        self.likelihood.scores(self.values.tangent(), removal)
    }

    fn jacobian(&self) -> Result<Box<dyn WhitenedJacobian + '_>> {
        self.likelihood.jacobian(self.values.tangent())
    }

    fn along<'s>(&'s self, basis: &'s Matrix) -> Box<dyn Derivatives + 's> {
        let rotate = |hessian| Box::new(RotatedHessian { hessian, basis }) as Box<_>;
        let values = PredictorValues {
            eta: Cow::Borrowed(&self.values.eta),
            gradient: Cow::Owned(self.values.rows().times(basis)),
            dimension: basis.ncols(),
            hessian: self.values.hessian.as_deref().map(rotate),
        };
        Box::new(RegressionDerivatives {
            control: self.control,
            likelihood: self.likelihood,
            values,
        })
    }

    fn accelerations(&self) -> Result<Option<Accelerations<'_>>> {
        let (values, p) = (&self.values, self.values.dimension);
        let Some(means) = self.likelihood.least_squares(&values.eta)? else { return Ok(None) };
        Ok(Some(Box::new(move |row: usize| {
            let ([first, second], gradient) = (means[row], values.rows().row(row));
            let mut acceleration =
                values.curvature([(row, first)].into_iter()).unwrap_or_else(|| Matrix::zeros(p, p));
            add_outer(&mut acceleration, second, gradient, gradient);
            (Vector::from_column_slice(gradient) * first, acceleration)
        })))
    }
}
