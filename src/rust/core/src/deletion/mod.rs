//! What deleting a unit does to a fit: by one step, or exactly.

pub mod displacement;
mod exact;
pub mod influence;
mod iteration;
pub(crate) mod one_step;
mod passes;
mod series;
pub mod weight_path;

pub use exact::Paths;

use self::one_step::{Linearization, Workspace};
use crate::error::{check_values, Result};
use crate::kernel::blocks::map_batches;
use crate::kernel::products::Rows;
use crate::model::constraints::Region;
use crate::model::contribution::Residual;
use crate::model::likelihood::{Information, Removal, Totals};
use crate::model::predictor::Depth;
use crate::model::Fit;
use crate::status::Status;
use crate::units::Units;

/// How the estimate without a unit is found.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Method {
    /// One step of Fisher scoring: the geometric formula.
    Scoring,
    /// One Newton-Raphson step.
    Newton,
    /// Convergence, to this relative error in the information norm. Call [`Fit::converge`] first.
    Exact(f64),
}

impl Method {
    fn information(self) -> Information {
        match self {
            Self::Scoring => Information::Expected,
            Self::Newton | Self::Exact(_) => Information::Observed,
        }
    }

    fn depth(self) -> Depth {
        match self {
            Self::Scoring => Depth::Gradient,
            Self::Newton | Self::Exact(_) => Depth::Curvature,
        }
    }
}

/// What deleting one unit does, before any scaling by the dispersion. `d` is the change.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct UnitResult {
    pub status: Status,
    pub leverage: f64,
    /// `d' I d`.
    pub distance: f64,
    /// `d' (I - I_k) d`.
    pub remaining_distance: f64,
    /// The unit's own deviance and chi-squared.
    pub own: Totals,
    /// The fall in each.
    pub fall: Totals,
    pub residual: Residual,
}

impl UnitResult {
    /// Marks the unit as having no estimate, and blanks its `change`.
    pub fn fail(&mut self, status: Status, change: &mut [f64]) {
        let distance = if status == Status::NoFiniteEstimate { f64::INFINITY } else { f64::NAN };
        (self.status, self.distance, self.remaining_distance) = (status, distance, distance);
        self.fall = Totals::INVALID;
        change.fill(f64::NAN);
    }
}

/// The results for some units. A change is full fit minus reduced fit, in whitened coordinates.
#[derive(Default)]
pub(crate) struct Batch {
    pub units: Vec<usize>,
    pub records: Vec<UnitResult>,
    changes: Vec<f64>,
}

impl Batch {
    pub fn push(&mut self, unit: usize, record: UnitResult, change: &[f64]) {
        self.units.push(unit);
        self.records.push(record);
        self.changes.extend_from_slice(change);
    }

    pub fn changes(&self, dimension: usize) -> Rows<'_> {
        Rows::new(&self.changes, dimension)
    }
}

/// Receives results as they are finished, on any thread and in any order.
pub(crate) type Sink<'a> = &'a (dyn Fn(&Batch) -> Result<()> + Sync);

/// One step for each of `batch`.
pub(crate) fn step_batch(
    linearization: &Linearization,
    units: &Units,
    batch: &[usize],
    kind: Information,
) -> Result<Batch> {
    let (mut workspace, mut change) =
        (Workspace::default(), vec![0.0; linearization.model.dimension()]);
    let mut results = Batch::default();
    results.records.reserve(batch.len());
    results.changes.reserve(batch.len() * change.len());
    linearization
        .contributions
        .prefetch(&mut batch.iter().flat_map(|unit| units.rows(unit)).copied());
    for unit in batch {
        results.push(
            *unit,
            linearization.step(units.rows(unit), kind, &mut workspace, &mut change)?,
            &change,
        );
    }
    Ok(results)
}

/// Deletes each unit in turn.
pub(crate) fn delete_each(fit: &Fit, units: &Units, method: Method, sink: Sink) -> Result<Paths> {
    let model = fit.model();
    let local = model.origin(method.depth())?;
    if let Method::Exact(tolerance) = method {
        check_values("the tolerance", &[tolerance], 1, |x| 0.0 < x && x < 1.0)?;
        if !model.is_quadratic() {
            return exact::delete_exactly(fit, &local, units, tolerance, sink);
        }
    }
    if method == Method::Newton && !model.likelihood.has_exact_contributions() {
        model.control.allow_passes(units.count(), 1.0)?;
    }
    let linearization = Linearization::new(fit, model, &local, method.information())?;
    let region = Region::new(model);
    map_batches(model.control, units.count(), |batch| {
        let mut results = step_batch(&linearization, units, batch, method.information())?;
        if let Some(region) = &region {
            let changes = results.changes.chunks_exact(model.dimension());
            for ((record, change), unit) in results.records.iter_mut().zip(changes).zip(batch) {
                if record.status == Status::Ok
                    && !region.allows(change, Removal::of(units.rows(unit)))
                {
                    record.status = Status::OutOfRange;
                }
            }
        }
        sink(&results)
    })?;
    Ok(Paths::default())
}
