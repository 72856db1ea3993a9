//! What a fitter's summary would say at a solution.

use super::newton::{flatness, LocalScale};
use super::system::{Iterate, System};
use crate::clustered::{Estimate, Extent, Inference, Report};
use crate::error::Result;
use crate::kernel::{sorted_eigen, Matrix, Vector};

/// What changes faster than this along a flat direction is not determined.
const UNMOVED: f64 = 1e-3;
/// lme4 calls a fit singular if a relative standard deviation is below the root of this.
const SINGULAR: f64 = 1e-8;

/// A refit.
#[derive(Debug, Clone)]
pub struct Refitted {
    /// All its parameters.
    pub estimate: Estimate,
    /// NaN where one is not determined.
    pub components: Vec<f64>,
    /// That of the coordinates, if it was wanted and there is one.
    pub covariance: Option<Matrix>,
    /// Whether the criterion was seen to have another, higher minimum.
    pub has_other_minima: bool,
    /// For Satterthwaite's rule: the degrees of freedom of the residual variance, and the change in
    /// the covariance along directions that each add 1 to the criterion.
    pub(super) uncertainty: Option<(f64, Vec<Matrix>)>,
}

impl Refitted {
    /// The variance of a target with this `gradient`; NaN if it has none.
    pub fn variance(&self, gradient: &Vector) -> f64 {
        self.covariance.as_ref().map_or(f64::NAN, |matrix| gradient.dot(&(matrix * gradient)))
    }

    /// Its degrees of freedom by Satterthwaite's rule, if that is the model's.
    pub fn df(&self, gradient: &Vector) -> Option<f64> {
        let (residual, slopes) = self.uncertainty.as_ref()?;
        let squares: f64 =
            slopes.iter().map(|slope| gradient.dot(&(slope * gradient)).powi(2)).sum();
        Some((residual.recip() + 0.5 * squares / self.variance(gradient).powi(2)).recip())
    }
}

/// What the data leave undetermined, as when a random slope is constant in each group.
#[derive(Debug, Clone, Default)]
pub struct Undetermined {
    components: Vec<usize>,
    covariance: bool,
    /// Whether even the coefficients are.
    pub estimate: bool,
}

/// The second derivatives of the criterion at a minimum, along the variances of the same ranks.
pub struct Curvature {
    /// Directions on the local scale that each add 1 to the criterion, to second order.
    steep: Matrix,
    /// Those of length 1 that add nothing.
    flat: Matrix,
    /// The derivatives along the local axes of the components, the covariance and the estimate.
    slopes: Matrix,
    scale: LocalScale,
}

fn listed(report: &Report) -> Vector {
    let covariance = report.covariance.iter().flatten();
    report
        .components
        .iter()
        .chain(covariance)
        .chain(&report.estimate.point)
        .copied()
        .collect::<Vec<_>>()
        .into()
}

impl System<'_> {
    fn report(&self, at: &Iterate, extent: Extent) -> Option<Report> {
        self.clusters.report(at.point.as_slice(), extent, &at.sums)
    }

    /// The equations `at` a point, to this `extent`.
    fn extended(&self, at: &Iterate, extent: Extent) -> Result<Option<Iterate>> {
        match at.sums.len() < self.clusters.width(extent) {
            true => self.at(&at.point, extent),
            false => Ok(Some(at.clone())),
        }
    }

    /// By differences of second order, which step only into the cone.
    pub fn curvature(&self, at: &Iterate, extent: Extent) -> Result<Option<Curvature>> {
        let scale = LocalScale::at(self.unknowns(), &at.point);
        let points = [scale.around(&at.point, 1.0), scale.around(&at.point, 2.0)].concat();
        let (Some(at), Some(around)) = (self.extended(at, extent)?, self.at_each(&points, extent)?)
        else {
            return Ok(None);
        };
        let changes = |of: &dyn Fn(&Iterate) -> Option<Vector>| -> Option<Vec<Vector>> {
            let ((near, far), here) = (around.split_at(at.point.len()), of(&at)?);
            let change = |(near, far): (&Iterate, &Iterate)| {
                let [near, far] = [near, far].map(|x| of(x).filter(|x| x.len() == here.len()));
                Some((near? - &here) * 2.0 - (far? - &here) * 0.5)
            };
            near.iter().zip(far).map(change).collect()
        };
        let (Some(gradients), Some(reports)) = (
            changes(&|at| Some(at.values.gradient.clone())),
            changes(&|at| self.report(at, extent).as_ref().map(listed)),
        ) else {
            return Ok(None);
        };
        let cone = &self.unknowns().cone;
        let face = cone.face(&(&scale.inverse * &at.point), &(&scale.axes * &at.values.gradient));
        let hessian = scale.jacobian(&gradients).symmetric_part();
        let floor = flatness(&hessian);
        let (values, vectors) =
            sorted_eigen(face.tangent.tr_mul(&(hessian + face.curvature)) * &face.tangent);
        let rank = values.iter().filter(|&&value| value > floor).count();
        let lengths = Matrix::from_diagonal(&values.rows(0, rank).map(|x| (2.0 / x).sqrt()));
        Ok(Some(Curvature {
            steep: &face.tangent * vectors.columns(0, rank) * lengths,
            flat: &face.tangent * vectors.columns(rank, values.len() - rank),
            slopes: scale.slopes(&reports),
            scale,
        }))
    }

    /// What changes along the flat directions `at` a minimum.
    pub fn undetermined(&self, at: &Iterate) -> Result<Undetermined> {
        let extent = Extent::Covariance;
        let curvature = self.unknowns().has_criterion.then(|| self.curvature(at, extent));
        let (Some(Curvature { flat, slopes, .. }), Some(report)) = (
            curvature.transpose()?.flatten(),
            self.extended(at, extent)?.and_then(|at| self.report(&at, extent)),
        ) else {
            return Ok(Undetermined::default());
        };
        let (along, count) = (&slopes * flat, report.components.len());
        let moves = |&k: &usize| along.row(k).norm() > UNMOVED * slopes.row(k).norm();
        let (map, covariance) =
            (&self.clusters.data().map, report.covariance.unwrap_or(Matrix::zeros(0, 0)));
        let size = covariance.norm();
        let std_error = (size / map.ncols() as f64).sqrt() * map.norm();
        Ok(Undetermined {
            components: (0..count).filter(moves).collect(),
            covariance: along.rows(count, covariance.len()).norm() > UNMOVED * size,
            estimate: along.rows_range(count + covariance.len()..).norm() > UNMOVED * std_error,
        })
    }

    /// The refit whose solution is `at`.
    pub fn summary(
        &self,
        at: &Iterate,
        extent: Extent,
        inference: &Inference,
        undetermined: &Undetermined,
    ) -> Result<Option<Refitted>> {
        let has_covariance = extent == Extent::Covariance && !undetermined.covariance;
        let by_hessian = has_covariance
            && match inference {
                Inference::Hessian => true,
                Inference::HessianUnlessSingular => {
                    self.unknowns().cone.least_eigenvalue(&at.point) > SINGULAR
                }
                _ => false,
            };
        let extent = if has_covariance && !by_hessian { extent } else { Extent::Estimate };
        let Some(mut report) = self.extended(at, extent)?.and_then(|at| self.report(&at, extent))
        else {
            return Ok(None);
        };
        let (map, count) = (&self.clusters.data().map, report.components.len());
        let (p, mut uncertainty) = (map.ncols(), None);
        let mapped = |covariance: Matrix| map * covariance * map.transpose();
        if by_hessian {
            report.covariance =
                self.curvature(at, extent)?.map(|Curvature { steep, scale, .. }| {
                    let root = (scale.axes * steep).rows(0, p).into_owned();
                    &root * root.transpose()
                });
        } else if has_covariance && matches!(inference, Inference::Satterthwaite) {
            let Some(Curvature { steep, slopes, .. }) = self.curvature(at, extent)? else {
                return Ok(None);
            };
            let along = slopes.rows(count, p * p) * steep;
            let change = |k| mapped(Matrix::from_column_slice(p, p, along.column(k).as_slice()));
            uncertainty = Some((report.df, (0..along.ncols()).map(change).collect()));
        }
        undetermined.components.iter().for_each(|&k| report.components[k] = f64::NAN);
        Ok(Some(Refitted {
            estimate: report.estimate,
            components: report.components,
            covariance: report.covariance.filter(|_| has_covariance).map(mapped),
            has_other_minima: false,
            uncertainty,
        }))
    }
}
