//! A predictor that only the caller can evaluate, such as the mean of a nonlinear formula.

use super::differences::Differences;
use super::{Depth, Predictor, PredictorHessian, PredictorValues, Shape};
use crate::error::{check_filled, check_finite, check_length, Result};
use crate::kernel::{add_scaled, Callback, Control, Matrix, Rows, Vector};

/// A predictor behind a [`Callback`] function.
///
/// At depth 0 the function takes any number of parameter vectors, end to end, and returns the n
/// predictors of each. If it is `symbolic`, then at depths 1 and 2 it takes one vector and returns,
/// by columns, the predictors, their n by p gradient and (at 2) their n by p by p second
/// derivatives.
#[derive(Clone)]
pub struct ExternalMean<'a> {
    function: Callback<'a>,
    rows: usize,
    symbolic: bool,
    limits: Vec<(f64, f64)>,
    origin: Vector,
    map: Matrix,
    /// The step for differences in each parameter, and in each current coordinate.
    scales: Option<Vec<f64>>,
    steps: Vec<f64>,
}

struct StoredHessian(Vec<f64>);

impl PredictorHessian for StoredHessian {
    fn add(&self, row: usize, weight: f64, sum: &mut Matrix) {
        let face = Rows::new(&self.0, sum.len()).row(row);
        add_scaled(sum.as_mut_slice(), weight, face);
    }
}

impl<'a> ExternalMean<'a> {
    /// The predictor about `estimate`. It is undefined outside each parameter's `limits`.
    pub fn new(
        function: Callback<'a>,
        rows: usize,
        estimate: &[f64],
        limits: Vec<(f64, f64)>,
        symbolic: bool,
    ) -> Result<Self> {
        let p = estimate.len();
        check_filled("the estimate", p)?;
        check_filled("the response", rows)?;
        check_finite("the estimate", estimate, p)?;
        check_length("the list of limits", limits.len(), p)?;
        let (origin, map) = (Vector::from_column_slice(estimate), Matrix::identity(p, p));
        let mut mean =
            Self { function, rows, symbolic, limits, origin, map, scales: None, steps: Vec::new() };
        mean.choose_steps()?;
        mean.scales = Some(mean.steps.clone());
        Ok(mean)
    }

    fn call(&self, parameters: &[f64], depth: Depth, columns: usize) -> Result<Vec<f64>> {
        let output = (self.function)(parameters, depth as usize)?;
        check_length("the value of the mean function", output.len(), self.rows * columns)?;
        Ok(output)
    }

    fn values(&self, parameters: &[f64]) -> Result<Vec<f64>> {
        self.call(parameters, Depth::Value, parameters.len() / self.origin.len())
    }

    fn choose_steps(&mut self) -> Result<()> {
        if !self.symbolic {
            let values = |parameters: &[f64]| self.values(parameters);
            self.steps = Differences::new(&values, &self.origin, &self.map)?
                .choose_steps(self.scales.as_deref())?;
        }
        Ok(())
    }

    /// The gradient and second derivatives in the current coordinates, both by rows.
    fn change_coordinates(&self, output: &[f64], depth: Depth) -> (Vec<f64>, Vec<f64>) {
        let (n, p) = self.size();
        let gradient = Matrix::from_column_slice(n, p, &output[n..n * (p + 1)]) * &self.map;
        let mut second = Vec::new();
        for row in (0..n).filter(|_| depth == Depth::Curvature) {
            let face = Matrix::from_fn(p, p, |j, k| output[n * (1 + p + j + k * p) + row]);
            second.extend_from_slice((self.map.tr_mul(&face) * &self.map).as_slice());
        }
        (gradient.transpose().data.into(), second)
    }
}

impl Predictor for ExternalMean<'_> {
    fn size(&self) -> (usize, usize) {
        (self.rows, self.origin.len())
    }

    fn at(&self, t: &[f64], depth: Depth) -> Result<PredictorValues<'_>> {
        let (n, p) = self.size();
        let point = &self.origin + &self.map * Vector::from_column_slice(t);
        let (mut eta, (gradient, second)) = if depth == Depth::Value {
            (self.values(point.as_slice())?, Default::default())
        } else if self.symbolic {
            let columns = 1 + p + if depth == Depth::Curvature { p * p } else { 0 };
            let output = self.call(point.as_slice(), depth, columns)?;
            (output[..n].to_vec(), self.change_coordinates(&output, depth))
        } else {
            let values = |parameters: &[f64]| self.values(parameters);
            let differences = Differences::new(&values, &point, &self.map)?;
            let derivatives = differences.derivatives(&self.steps, depth == Depth::Curvature)?;
            (differences.centre, derivatives)
        };
        if !point.iter().zip(&self.limits).all(|(x, (low, high))| low <= x && x <= high) {
            eta.fill(f64::NAN);
        }
        let hessian = (depth == Depth::Curvature)
            .then(|| Box::new(StoredHessian(second)) as Box<dyn PredictorHessian>);
        Ok(PredictorValues { eta: eta.into(), gradient: gradient.into(), dimension: p, hessian })
    }

    fn rebase(&mut self, _: &Control, shift: &Vector, map: &Matrix) -> Result<()> {
        self.origin += &self.map * shift;
        self.map = &self.map * map;
        self.choose_steps()
    }

    fn copied(&self) -> Box<dyn Predictor + '_> {
        Box::new(self.clone())
    }

    fn shape(&self) -> Shape<'_> {
        Shape::Opaque
    }
}
