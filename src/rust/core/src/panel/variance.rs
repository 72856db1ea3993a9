//! The covariance of some estimates, by a pass over the data.

use super::columns::{combined, mapped, weighted_gram};
use super::convention::{Convention, Counter, Kind};
use super::factored::Factored;
use super::model::{Panel, Refit};
use super::reduced_bias::{needs_first, BiasReduced};
use super::solution::{part_in, Form};
use crate::error::{Error, Result};
use crate::kernel::{sorted_eigen, whitener, Control, Matrix, Vector, Work};

/// A row with less than this left of its leverage is fitted exactly, and has no score.
pub(super) const FITTED: f64 = 1e-10;

/// A covariance, and the degrees of freedom of its tests.
pub(super) struct Spread {
    pub covariance: Matrix,
    df: f64,
    satterthwaite: Option<BiasReduced>,
}

impl Spread {
    /// The variance of the sum with this `gradient`, and its degrees of freedom.
    pub fn of(&self, gradient: &Vector) -> [f64; 2] {
        let df = self.satterthwaite.as_ref().map_or(self.df, |found| found.df(gradient));
        [gradient.dot(&(&self.covariance * gradient)), df]
    }
}

/// Wald's F for some `estimates`.
pub(super) fn wald_f(estimates: &Vector, covariance: Matrix) -> f64 {
    let count = estimates.len() as f64;
    whitener(covariance).map_or(f64::NAN, |x| x.tr_mul(estimates).norm_squared() / count)
}

/// The model-based covariance of a `form`, at dispersion 1.
pub(super) fn unscaled(form: &Form, gram: &Matrix) -> Matrix {
    form.directions.tr_mul(&(gram * &form.directions))
}

impl Convention {
    /// Whether it needs the hat matrix of the data that remain.
    pub(super) fn needs_leverages(&self) -> bool {
        matches!(self.kind, Kind::Rows(1..) | Kind::BiasReduced)
    }

    pub(super) fn may_be_clipped(&self) -> bool {
        self.is_clipped && self.kind == Kind::Clusters && self.ways > 1
    }
}

impl Panel<'_> {
    /// The work of one covariance. Fails if it would take too much memory.
    pub(super) fn variance_work(&self, convention: &Convention) -> Result<Work> {
        let (rows, width) = (self.rows() as f64, self.layout.width() as f64);
        let scores =
            Work(rows * width * (3.0 + 0.3 * width) * convention.clusterings.len().max(1) as f64);
        if !convention.needs_leverages() {
            return Ok(scores);
        }
        self.allow_factoring()?;
        let projection = &self.full.projection;
        let leverages = Work(rows * Factored::support(projection).powi(2));
        let adjusting = match (convention.kind, convention.clusterings.first()) {
            (Kind::BiasReduced, Some((clusters, _))) => {
                let width =
                    2.0 * self.full.expanded_width(needs_first(&self.full, clusters)) as f64;
                self.allow_bytes(8.0 * width * (rows + 2.0 * width))?;
                let least = width.min(rows / clusters.count() as f64);
                Work(rows * (0.3 * width * width + 20.0 * least * least))
            }
            _ => Work::NONE,
        };
        Ok(scores + Factored::work(projection) + leverages + adjusting)
    }

    /// That of a `form` in a `refit`, whose regressors an orthonormal `basis` spans.
    pub(super) fn spread(
        &self,
        control: &Control,
        (counter, gone): (&Counter, &[usize]),
        refit: &Refit,
        (basis, form): (&Matrix, &Form),
    ) -> Result<Spread> {
        let (Refit { state, factored, .. }, convention) = (refit, counter.convention);
        // A fitter counts a coefficient that runs off to infinity.
        let count = refit.unidentified.as_ref().map_or(basis.ncols(), |lost| {
            self.layout.regressors() - lost.as_ref().map_or(0, Matrix::ncols)
        });
        let rank =
            factored.as_ref().filter(|_| counter.wants_rank()).map(|x| x.rank(&state.projection));
        let corrections = counter.corrections(gone, count, form.squares(&state.gram), rank);
        let (df, weights, mut satterthwaite) = (corrections.df, &state.projection.weights, None);
        let scores = || {
            let mut residuals = combined(&state.columns, &form.residual);
            residuals.as_mut_slice().iter_mut().zip(weights).for_each(|(x, weight)| *x *= weight);
            (mapped(&state.columns, &form.directions), residuals)
        };
        let covariance = match convention.kind {
            Kind::Residual | Kind::Likelihood { .. } => {
                unscaled(form, &state.gram) * corrections.factors[0]
            }
            Kind::Rows(power) => {
                let (along, residuals) = scores();
                let mut squares: Vec<f64> = residuals.iter().map(|x| x * x).collect();
                if power > 0 {
                    for (square, h) in
                        squares.iter_mut().zip(state.leverages(factored.as_ref(), basis))
                    {
                        *square *= if 1.0 - h > FITTED { (1.0 - h).powi(-power) } else { 0.0 };
                    }
                }
                weighted_gram(&along, &squares) * corrections.factors[0]
            }
            Kind::Clusters => {
                let ((along, residuals), k) = (scores(), form.directions.ncols());
                let mut sum = Matrix::zeros(k, k);
                for ((clusters, _), factor) in
                    convention.clusterings.iter().zip(&corrections.factors)
                {
                    let sums = along
                        .column_iter()
                        .flat_map(|x| clusters.sums(|row| x[row] * residuals[row]));
                    let sums = Matrix::from_iterator(clusters.count(), k, sums);
                    sum += weighted_gram(&sums, &vec![*factor; clusters.count()]);
                }
                sum
            }
            Kind::BiasReduced => {
                let both = factored
                    .as_ref()
                    .zip(convention.clusterings.first())
                    .filter(|_| self.is_linear());
                let (factored, (clusters, _)) =
                    both.ok_or(Error::Undefined("CR2 needs least squares and clusters"))?;
                let found = BiasReduced::new(control, (state, factored), clusters, basis, form)?;
                satterthwaite.insert(found).covariance.clone()
            }
        };
        Ok(Spread { covariance, df, satterthwaite })
    }

    /// A `covariance` with no negative eigenvalue among the coefficients that a fitter would keep.
    /// It drops the last that has a part in each direction that is `lost`.
    pub(super) fn clipped(&self, covariance: Matrix, lost: Option<&Matrix>) -> Matrix {
        let (map, p) = (&self.to_coefficients, covariance.nrows());
        let Some(back) = map.clone().try_inverse() else { return covariance };
        let (mut kept, mut lost) = (map.clone(), lost.cloned().unwrap_or(Matrix::zeros(p, 0)));
        for term in (0..p).rev() {
            if let Some(along) = part_in(map, term, &lost) {
                let direction = &lost * &along / along.norm_squared();
                kept -= map * &direction * kept.row(term);
                lost -= direction * along.transpose();
            }
        }
        let (values, axes) = sorted_eigen(&kept * &covariance * kept.transpose());
        if values.iter().all(|&value| value > 0.0) {
            return covariance;
        }
        // A fitter would give a standard error of 0, and call anything significant.
        if values.iter().all(|&value| value <= 0.0) {
            return covariance * f64::NAN;
        }
        let root = back
            * axes
            * Matrix::from_diagonal(&values.map(|x| if x < 0.0 { 0.0 } else { x.sqrt() }));
        &root * root.transpose()
    }
}
