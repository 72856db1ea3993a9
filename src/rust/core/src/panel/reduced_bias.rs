//! Bell and McCaffrey's CR2 variance, with Satterthwaite's degrees of freedom.
//!
//! The errors are taken to be independent with one variance, whatever the weights (Pustejovsky and
//! Tipton 2018). The covariance of a cluster's residuals is then `I - F J F'`, where `F` holds its
//! rows of an orthonormal design, and with weights those times the weights too.

use super::columns::weighted_gram;
use super::counts::Straddling;
use super::effects::Partition;
use super::factored::Factored;
use super::solution::{beside, Form};
use super::state::State;
use crate::error::Result;
use crate::kernel::{sorted_eigen, Control, Matrix, Vector};

/// A residual with less variance than this is 0.
const NO_VARIANCE: f64 = 1e-10;

/// The variance of some estimates, and what gives the degrees of freedom of any sum of them.
pub(super) struct BiasReduced {
    pub covariance: Matrix,
    middle: Matrix,
    /// For each cluster, the Gram matrix of its adjusted directions and their products with `F`.
    parts: Vec<[Matrix; 2]>,
}

fn is_weighted(state: &State) -> bool {
    state.projection.weights.iter().any(|&weight| weight != 0.0 && weight != 1.0)
}

/// Whether the design must hold the first factor. Without weights, one that is nested in the
/// clusters changes nothing.
pub(super) fn needs_first(state: &State, clusters: &Partition) -> bool {
    state.projection.effects.first().is_some_and(|first| {
        let is_nested =
            Straddling::new(&first.levels, clusters).is_nested(&first.levels, clusters, &[]);
        is_weighted(state) || !is_nested
    })
}

/// `(I - F J F')^(-1/2)` times some `values`.
fn adjusted(design: &Matrix, middle: &Matrix, values: Matrix) -> Matrix {
    let (basis, loadings) = match design.nrows() > design.ncols() {
        true => design.clone().qr().unpack(),
        false => (Matrix::identity(design.nrows(), design.nrows()), design.clone()),
    };
    let (explained, axes) = sorted_eigen(&loadings * middle * loadings.transpose());
    let gain = |x: f64| if 1.0 - x > NO_VARIANCE { (1.0 - x).sqrt().recip() - 1.0 } else { -1.0 };
    let axes = basis * axes;
    &axes * (Matrix::from_diagonal(&explained.map(gain)) * axes.tr_mul(&values)) + values
}

impl BiasReduced {
    /// That of a `form`, in the regression on the effects and an orthonormal `basis`.
    pub fn new(
        control: &Control,
        (state, factored): (&State, &Factored),
        clusters: &Partition,
        basis: &Matrix,
        form: &Form,
    ) -> Result<Self> {
        let (weights, is_weighted) = (&state.projection.weights, is_weighted(state));
        let design = state.expanded(factored, basis, needs_first(state, clusters)).transpose();
        let (d, k) = (design.ncols(), form.directions.ncols());
        let mut middle = Matrix::identity(d, d);
        if is_weighted {
            let squared: Vec<f64> = weights.iter().map(|weight| weight * weight).collect();
            middle = Matrix::from_fn(2 * d, 2 * d, |i, j| f64::from(i.abs_diff(j) == d));
            middle.view_mut((0, 0), (d, d)).copy_from(&-weighted_gram(&design, &squared));
        }
        let (along, residuals) =
            (&state.columns * &form.directions, &state.columns * &form.residual);
        let (mut covariance, mut parts) = (Matrix::zeros(k, k), Vec::new());
        for cluster in 0..clusters.count() {
            control.check()?;
            let members = clusters.members.group(cluster).iter().copied();
            let rows: Vec<usize> = members.filter(|&row| weights[row] > 0.0).collect();
            if rows.is_empty() {
                continue;
            }
            let weighted = |x: &Matrix| x.map_with_location(|i, _, x| x * weights[rows[i]]);
            let own = design.select_rows(&rows);
            let own = if is_weighted { beside(&own, &weighted(&own)) } else { own };
            let directions = adjusted(&own, &middle, weighted(&along.select_rows(&rows)));
            let score = directions.tr_mul(&residuals.select_rows(&rows));
            covariance.ger(1.0, &score, &score, 1.0);
            parts.push([directions.tr_mul(&directions), own.tr_mul(&directions)]);
        }
        // The scores of a lone cluster sum to 0.
        covariance *= if parts.len() > 1 { 1.0 } else { f64::NAN };
        Ok(Self { covariance, middle, parts })
    }

    /// Those of the sum with this `gradient`.
    pub fn df(&self, gradient: &Vector) -> f64 {
        let size = self.middle.nrows();
        let (mut trace, mut squares, mut outer) = (0.0, 0.0, Matrix::zeros(size, size));
        for [gram, products] in &self.parts {
            let (own, product) = (gradient.dot(&(gram * gradient)), products * gradient);
            let shared = product.dot(&(&self.middle * &product));
            (trace, squares) = (trace + own - shared, squares + own * (own - 2.0 * shared));
            outer.ger(1.0, &product, &product, 1.0);
        }
        let shared = &self.middle * outer;
        trace * trace / (squares + shared.tr_dot(&shared))
    }
}
