//! A refit without some units, and from there, one step for every unit that remains.

use std::borrow::Cow;

use crate::deletion::one_step::{Anchor, Scratch};
use crate::deletion::Record;
use crate::error::Result;
use crate::estimate::maximize::{maximize, Problem};
use crate::geometry::hat::NO_SLACK;
use crate::kernel::blocks::map_spans;
use crate::kernel::spectral::{least_eigenvalue, whitener};
use crate::kernel::{Matrix, Vector};
use crate::model::likelihood::{Information, Removal, Totals};
use crate::model::predictor::{Depth, Local};
use crate::model::{Fit, Model};
use crate::status::Status;
use crate::units::Units;

const TOLERANCE: f64 = 1e-7;

/// A maximum of the likelihood of some data.
#[derive(Clone)]
pub struct Refit {
    pub point: Vector,
    /// A step `s` in the coordinates that are whitened here is `whitener * s` in the model's.
    pub whitener: Matrix,
    pub totals: Totals,
}

impl Refit {
    /// `None` if the data without the sorted `rows` have no proper maximum.
    pub fn new(model: Model, rows: &[usize], start: &Vector) -> Result<Option<Self>> {
        let removal = Removal::of(rows);
        let found = maximize(&Problem::new(model, removal, TOLERANCE), start.clone())?;
        if found.status != Status::Ok {
            return Ok(None);
        }
        let local = model.predictor.at(found.point.as_slice(), Depth::Gradient)?;
        let totals = model.likelihood.evaluate(0, &mut local.eta.to_vec(), removal)?;
        let information = model.information(&local, &[], removal, Information::Expected)?;
        let identified = least_eigenvalue(information.clone()) > NO_SLACK;
        Ok(whitener(information).filter(|_| identified).map(|whitener| Self {
            point: found.point,
            whitener,
            totals,
        }))
    }

    /// Applies `visit` to each unit's scoring step from here, in the coordinates whitened here.
    ///
    /// The step of a unit that has already been removed means nothing.
    pub fn survey<T: Send>(
        &self,
        fit: &Fit,
        model: Model,
        units: &Units,
        visit: impl Fn(&Record, &[f64], &Scratch) -> T + Sync,
    ) -> Result<Vec<T>> {
        let local = model.predictor.at(self.point.as_slice(), Depth::Gradient)?;
        let gradient = Cow::Owned(local.rows().times(&self.whitener));
        let local = Local { gradient, ..local };
        let anchor = Anchor::new(fit, model, &local, Information::Expected)?;
        let spans = map_spans(units.count(), |span| {
            model.control.check()?;
            let (mut scratch, mut change) = (Scratch::default(), vec![0.0; model.dimension()]);
            let step = |unit: usize| {
                let record = anchor.step(
                    units.rows(&unit),
                    Information::Expected,
                    &mut scratch,
                    &mut change,
                )?;
                Ok(visit(&record, &change, &scratch))
            };
            span.map(step).collect::<Result<Vec<T>>>()
        })?;
        Ok(spans.into_iter().flatten().collect())
    }
}
