//! Chooses how the estimate without a unit is found.

use super::clustered::ClusterDeleter;
use super::deleter::Deleter;
use super::exact::EquationDeleter;
use super::linearization::with_linearization;
use super::one_step::step_each;
use super::panel::{self, PanelDeleter};
use super::results::{by_unit, Batch, Paths, Sink};
use crate::error::{check_tolerance, Result};
use crate::fit::{Converged, Fit};
use crate::interface::Information;
use crate::status::Status;
use crate::units::Units;

/// A fit, and how its estimate without a unit is found.
#[derive(Clone, Copy)]
pub enum Deletion<'a> {
    /// One step with this information: scoring's geometric formula, or Newton's step.
    OneStep(&'a Fit<'a>, Information),
    /// Convergence, to this relative error in the information norm.
    Exact(&'a dyn Deleter, f64),
}

/// Lends out the deleter that suits a fit. Only this file asks what kind it is.
pub fn with_deleter<T>(fit: &Converged, work: impl FnOnce(&dyn Deleter) -> Result<T>) -> Result<T> {
    if let Some(panel) = fit.panel() {
        return work(&PanelDeleter { fit, panel });
    }
    // Away from a maximum, only the expected information is sure to have an inverse.
    let has_maximum = fit.health().maximum == Status::Ok;
    let kind = if has_maximum { Information::Observed } else { Information::Expected };
    with_linearization(fit, kind, |linearization| match fit.cluster_fit().zip(fit.clustering()?) {
        Some((cluster_fit, clustering)) => {
            work(&ClusterDeleter { fit, cluster_fit, clustering, linearization })
        }
        None => work(&EquationDeleter { fit, linearization }),
    })
}

impl<'a> Deletion<'a> {
    /// The fit.
    pub fn fit(self) -> &'a Fit<'a> {
        match self {
            Self::OneStep(fit, _) => fit,
            Self::Exact(deleter, _) => deleter.fit(),
        }
    }

    /// Deletes each unit in turn.
    ///
    /// A caller who gives the `lengths` of their scoring steps wants the steps as they are, so one
    /// step does not then look for separation.
    pub(crate) fn each(self, units: &Units, lengths: Option<&[f64]>, sink: Sink) -> Result<Paths> {
        let metric = self.fit().metric();
        let sink: Sink =
            &|batch| metric.as_ref().map_or_else(|| sink(batch), |x| sink(&batch.measured(x)));
        match self {
            Self::OneStep(fit, kind) => {
                if let Some(panel) = fit.panel() {
                    return panel::step_each(fit, panel, units, kind, sink);
                }
                fit.model().allow_contributions(units.count())?;
                let (kind, screened) = (fit.model().step_information(kind), lengths.is_none());
                with_linearization(fit, kind, |at| step_each(at, units, kind, screened, sink))?;
                Ok(Paths::default())
            }
            Self::Exact(deleter, tolerance) => {
                check_tolerance(tolerance)?;
                deleter.estimates(units, tolerance, lengths, sink)
            }
        }
    }

    /// Deletes each unit in turn, and keeps for each what `describe` makes of its batch.
    pub(crate) fn collect<T: Send>(
        self,
        units: &Units,
        describe: impl Fn(&Batch) -> Result<Vec<T>> + Sync,
    ) -> Result<Vec<T>> {
        by_unit(units.count(), |keep| {
            self.each(units, None, &|batch| describe(batch).map(|x| keep(&batch.units, x)))
        })
    }
}
