//! The fit of a model whose refits estimate its variance components or its correlation again.

use super::{Converged, Fit};
use crate::error::{Error, Result};
use crate::estimate::clustered::{as_given, Refitter};
use crate::kernel::Matrix;
use crate::model::clustered::{Clustering, Depth};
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
        self.coordinates.equations.clustering()
    }

    pub(crate) fn refitter(&self) -> Option<&Refitter> {
        self.refitter.as_ref()
    }

    /// Moves to the solution in all the parameters, if the model is a clustered one.
    ///
    /// The working model stays as it was given, and so do the coordinates.
    pub(super) fn converge_clusters(&mut self) -> Result<bool> {
        let Some(clustering) = self.clustering()? else { return Ok(false) };
        let found = Refitter::new(self.model(), &clustering)?;
        drop(clustering);
        match found {
            Ok(refitter) => {
                self.coordinates.shift(&refitter.moved)?;
                (self.health.maximum, self.refitter) = (Status::Ok, Some(refitter));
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
        let criteria = [given, fit.refitter().map_or(f64::NAN, Refitter::criterion)];
        let components = fit.components()?;
        Ok((fit, Reproduced { criteria, covariance, components }))
    }

    /// The variance components at the solution; none if that has not been found.
    pub fn components(&self) -> Result<Vec<f64>> {
        let (Some(refitter), Some(clustering)) = (self.refitter(), self.clustering()?) else {
            return Ok(Vec::new());
        };
        let full = refitter.full(self.model().control, &clustering, Depth::Estimate)?;
        Ok(full.map_or(Vec::new(), |full| full.components))
    }
}
