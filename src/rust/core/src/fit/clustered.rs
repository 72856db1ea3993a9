//! The fit of a model whose refits estimate its variance components or its correlation again.

use super::{Converged, Fit};
use crate::clustered::{Clustering, Extent};
use crate::error::{Error, Result};
use crate::estimate::clustered::{as_given, ClusterFit};
use crate::kernel::Matrix;
use crate::status::Status;

const NOT_CLUSTERED: &str = "it has no variance components and no working correlation";

/// What the core makes of a fit, to be compared with what its fitter says.
pub struct Reproduced {
    /// The criterion at the given parameters, and at the solution. For REML, both lack twice the
    /// logarithm of the determinant of [`Fit::root`].
    pub criteria: [f64; 2],
    /// The covariance of the coefficients at the former, without the Hessian.
    pub covariance: Option<Matrix>,
    /// The components at the solution.
    pub components: Vec<f64>,
}

impl<'a> Fit<'a> {
    pub(crate) fn clustering(&self) -> Result<Option<Clustering<'_>>> {
        self.coordinates.clustering()
    }

    pub(crate) fn cluster_fit(&self) -> Option<&ClusterFit> {
        self.cluster_fit.as_ref()
    }

    /// Moves to the solution in all the parameters, if the model is a clustered one.
    ///
    /// The working model stays as it was given, and so do the coordinates.
    pub(super) fn converge_clusters(&mut self) -> Result<bool> {
        let Some(clustering) = self.clustering()? else { return Ok(false) };
        let found = ClusterFit::new(self.model(), &clustering)?;
        drop(clustering);
        match found {
            Ok(cluster_fit) => {
                self.coordinates.shift(&cluster_fit.moved)?;
                (self.health.maximum, self.cluster_fit) = (Status::Ok, Some(cluster_fit));
            }
            Err(status) => self.health.maximum = status,
        }
        Ok(true)
    }

    /// The fit at its solution, and what shows whether it is the fitter's model.
    pub fn reproduce(self) -> Result<(Converged<'a>, Reproduced)> {
        let clustering = self.clustering()?.ok_or(Error::Undefined(NOT_CLUSTERED))?;
        let ((given, covariance), map) =
            (as_given(self.model(), &clustering)?, self.to_coefficients());
        let covariance = covariance.map(|covariance| map * covariance * map.transpose());
        drop(clustering);
        let fit = self.converge()?;
        let criteria = [given, fit.cluster_fit().map_or(f64::NAN, ClusterFit::criterion)];
        let components = fit.components()?;
        Ok((fit, Reproduced { criteria, covariance, components }))
    }

    /// The variance components at the solution; none if that has not been found.
    pub fn components(&self) -> Result<Vec<f64>> {
        let (Some(cluster_fit), Some(clustering)) = (self.cluster_fit(), self.clustering()?) else {
            return Ok(Vec::new());
        };
        let full = cluster_fit.full(self.model().control, &clustering, Extent::Estimate)?;
        Ok(full.map_or(Vec::new(), |full| full.components))
    }
}
