//! Thomas's (1981) relative risk `(1 + v)^(1 - alpha) exp(alpha v)`, with `v = x' beta`.
//!
//! The predictor is its logarithm, plus any known offset. `alpha = 0` is the additive model.

use std::borrow::Cow;

use super::column::Column;
use super::linear::Linear;
use super::{Depth, Predictor, PredictorHessian, PredictorValues, Shape};
use crate::error::{check_finite, Result};
use crate::kernel::{add_outer, dot, Control, Matrix, Rows, Vector};

/// The log relative risk of the mixture, with `alpha` fixed or as the last parameter.
#[derive(Clone)]
pub struct Mixture<'a> {
    index: Linear<'a>,
    alpha: f64,
    alpha_gradient: Vector,
    offset: Option<&'a [f64]>,
}

impl<'a> Mixture<'a> {
    /// `index` is `x' beta` at the estimate, and `columns` hold `x`.
    pub fn new(index: &'a [f64], columns: &[Column], alpha: f64, free_alpha: bool) -> Result<Self> {
        check_finite("alpha", &[alpha], 1)?;
        let mut columns = columns.to_vec();
        let mut alpha_gradient = vec![0.0; columns.len()];
        if free_alpha {
            columns.push(Column::Values(&[0.0]));
            alpha_gradient.push(1.0);
        }
        Ok(Self {
            index: Linear::new(index, &columns)?,
            alpha,
            alpha_gradient: alpha_gradient.into(),
            offset: None,
        })
    }

    /// The same with a known factor on each risk, given as its logarithm.
    pub fn with_offset(self, offset: Option<&'a [f64]>) -> Result<Self> {
        offset.map_or(Ok(()), |offset| check_finite("the multiplier", offset, self.size().0))?;
        Ok(Self { offset, ..self })
    }

    fn alpha_at(&self, t: &[f64]) -> f64 {
        self.alpha + dot(self.alpha_gradient.as_slice(), t)
    }

    /// The predictors and their gradients, from the `index` and its own.
    fn log_risks(
        &self,
        alpha: f64,
        index: &[f64],
        design: Rows,
        depth: Depth,
    ) -> (Vec<f64>, Vec<f64>) {
        let (mut eta, mut gradient) = (Vec::with_capacity(index.len()), Vec::new());
        for (&v, x) in index.iter().zip(design.iter()) {
            let logarithm = if v > -1.0 { v.ln_1p() } else { f64::NAN };
            eta.push((1.0 - alpha) * logarithm + alpha * v);
            if depth > Depth::Value {
                let (by_index, by_alpha) = ((1.0 - alpha) / (1.0 + v) + alpha, v - logarithm);
                let parts = x.iter().zip(self.alpha_gradient.as_slice());
                gradient.extend(parts.map(|(x, a)| by_index * x + by_alpha * a));
            }
        }
        (eta, gradient)
    }
}

struct MixtureHessian<'a> {
    mixture: &'a Mixture<'a>,
    index: Cow<'a, [f64]>,
    alpha: f64,
}

impl PredictorHessian for MixtureHessian<'_> {
    fn add(&self, row: usize, weight: f64, sum: &mut Matrix) {
        let (x, v) = (self.mixture.index.rows().row(row), self.index[row]);
        let alpha_gradient = self.mixture.alpha_gradient.as_slice();
        add_outer(sum, weight * (self.alpha - 1.0) / (1.0 + v).powi(2), x, x);
        add_outer(sum, weight * v / (1.0 + v), x, alpha_gradient);
        add_outer(sum, weight * v / (1.0 + v), alpha_gradient, x);
    }
}

impl Predictor for Mixture<'_> {
    fn size(&self) -> (usize, usize) {
        self.index.size()
    }

    fn at(&self, t: &[f64], depth: Depth) -> Result<PredictorValues<'_>> {
        let index = self.index.values(t);
        let alpha = self.alpha_at(t);
        let (mut eta, gradient) = self.log_risks(alpha, &index, self.index.rows(), depth);
        eta.iter_mut().zip(self.offset.unwrap_or_default()).for_each(|(eta, x)| *eta += x);
        let hessian = (depth == Depth::Curvature).then(|| {
            Box::new(MixtureHessian { mixture: self, index, alpha }) as Box<dyn PredictorHessian>
        });
        Ok(PredictorValues {
            eta: eta.into(),
            gradient: gradient.into(),
            dimension: t.len(),
            hessian,
        })
    }

    fn some_at(&self, t: &[f64], indices: &[usize]) -> Option<PredictorValues<'_>> {
        let index = self.index.some_at(t, indices)?;
        let (mut eta, gradient) =
            self.log_risks(self.alpha_at(t), &index.eta, index.rows(), Depth::Gradient);
        if let Some(offset) = self.offset {
            eta.iter_mut().zip(indices).for_each(|(eta, &index)| *eta += offset[index]);
        }
        Some(PredictorValues { eta: eta.into(), gradient: gradient.into(), ..index })
    }

    fn rebase(&mut self, control: &Control, shift: &Vector, map: &Matrix) -> Result<()> {
        self.alpha += self.alpha_gradient.dot(shift);
        self.alpha_gradient = map.tr_mul(&self.alpha_gradient);
        self.index.rebase(control, shift, map)
    }

    fn copied(&self) -> Box<dyn Predictor + '_> {
        Box::new(self.clone())
    }

    fn shape(&self) -> Shape<'_> {
        let is_additive = self.alpha == 0.0 && self.alpha_gradient.iter().all(|&x| x == 0.0);
        if is_additive && self.offset.is_none() {
            Shape::Additive(&self.index)
        } else {
            Shape::Bounded(&self.index)
        }
    }
}
