//! Functions of the coefficients that only the caller can evaluate, and their gradients.

use super::Fit;
use crate::error::{check_filled, check_finite, check_indices, check_length, Result};
use crate::kernel::{add_scaled, Callback, Matrix, Rows};

/// The steps that are tried in turn for a gradient, in standard errors.
const STEPS: [f64; 3] = [1e-4, 1e-6, 1e-8];
/// A central difference is good to about the square of this ratio of the second difference to it.
const STRAIGHT: f64 = 2e-3;

/// What the caller knows of its functions.
#[derive(Clone)]
pub struct Functions<'a> {
    /// Takes vectors of the `used` coefficients, end to end, and returns the `count` values at
    /// each. A function that has no value gives NaN.
    pub evaluate: Callback<'a>,
    /// The number of functions.
    pub count: usize,
    /// The positions of the coefficients on which they depend.
    pub used: Vec<usize>,
    /// All the coefficients that the fit was given.
    pub coefficients: &'a [f64],
}

/// The functions in the coordinates of a fit.
pub(super) struct Derived<'a> {
    functions: Functions<'a>,
    /// The used coefficients at the estimate.
    estimate: Vec<f64>,
    /// Their derivatives in the coordinates, by columns.
    gradients: Matrix,
    /// Orthonormal columns that span those.
    directions: Matrix,
}

impl<'a> Derived<'a> {
    pub fn new(fit: &Fit, functions: Functions<'a>) -> Result<Self> {
        let (used, coefficients) = (&functions.used, functions.coefficients);
        check_finite("the coefficients", coefficients, fit.coefficients())?;
        check_filled("the coefficients that the targets use", used.len())?;
        check_indices("the coefficients that the targets use", used, fit.coefficients())?;
        let gradients = fit.to_coefficients().select_rows(used).transpose();
        let estimate = used.iter().map(|&j| coefficients[j] + fit.moved()[j]).collect();
        Ok(Self { functions, estimate, directions: gradients.clone().qr().q(), gradients })
    }

    fn evaluate(&self, mut shifts: Vec<f64>) -> Result<Vec<f64>> {
        let width = self.estimate.len();
        shifts.chunks_exact_mut(width).for_each(|shift| add_scaled(shift, 1.0, &self.estimate));
        if shifts.is_empty() {
            return Ok(shifts);
        }
        let values = (self.functions.evaluate)(&shifts, 0)?;
        let wanted = shifts.len() / width * self.functions.count;
        check_length("the value of the targets", values.len(), wanted)?;
        Ok(values)
    }

    /// The values at each of `points`.
    pub fn at(&self, points: Rows) -> Result<Vec<f64>> {
        self.evaluate(points.times(&self.gradients))
    }

    /// The values at the estimate plus each column of `shifts`, which is in the coefficients.
    pub fn at_shifts(&self, shifts: &Matrix) -> Result<Vec<f64>> {
        self.evaluate(shifts.select_rows(&self.functions.used).data.into())
    }

    /// The gradients at each of `points`, by columns, given the size of a standard error there.
    ///
    /// The step shrinks for a function that bends within it, as a ratio does near a pole.
    pub fn gradients_at(&self, points: Rows, scales: &[f64]) -> Result<Vec<Matrix>> {
        let (count, rank) = (self.functions.count, self.directions.ncols());
        let centres = points.times(&self.gradients);
        let (centres, moves) =
            (Rows::new(&centres, self.estimate.len()), self.gradients.tr_mul(&self.directions));
        let mut slopes = vec![Matrix::from_element(rank, count, f64::NAN); points.count()];
        let mut bends = vec![vec![f64::INFINITY; count]; points.count()];
        for step in STEPS {
            let open: Vec<usize> =
                (0..points.count()).filter(|&k| bends[k].iter().any(|&x| x > STRAIGHT)).collect();
            let mut shifts = Vec::new();
            for &k in &open {
                shifts.extend_from_slice(centres.row(k));
                for along in moves.column_iter() {
                    for size in [step * scales[k], -step * scales[k]] {
                        shifts.extend(centres.row(k).iter().zip(&along).map(|(x, y)| x + size * y));
                    }
                }
            }
            let values = self.evaluate(shifts)?;
            for (&k, values) in open.iter().zip(values.chunks_exact((1 + 2 * rank) * count)) {
                for function in 0..count {
                    let at = |place: usize| values[place * count + function];
                    let first = Matrix::from_fn(rank, 1, |j, _| at(2 * j + 1) - at(2 * j + 2));
                    let second = (0..rank).map(|j| at(2 * j + 1) + at(2 * j + 2) - 2.0 * at(0));
                    let bend =
                        second.map(f64::abs).sum::<f64>() / (first.norm() + f64::MIN_POSITIVE);
                    let best = &mut bends[k][function];
                    if !at(0).is_finite() {
                        *best = 0.0;
                    } else if *best > STRAIGHT && bend < *best {
                        *best = bend;
                        slopes[k]
                            .set_column(function, &(first.column(0) / (2.0 * step * scales[k])));
                    }
                }
            }
        }
        Ok(slopes.into_iter().map(|slopes| &self.directions * slopes).collect())
    }
}
