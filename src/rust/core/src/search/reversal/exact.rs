//! The exact deletion of sets from the full fit, as `leave_out()` reports it.

use std::sync::{Mutex, PoisonError};

use super::goal::{Change, Margins, Outcome};
use crate::deletion::leave_out::leave_out;
use crate::deletion::results::Batch;
use crate::deletion::{Deletion, Options};
use crate::error::Result;
use crate::fit::targets::Targets;
use crate::fit::Converged;
use crate::inference::variance::Variance;
use crate::model::capabilities::refit_cost;
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// The work of a refit for each visit that [`refit_cost`] counts.
const VISIT: f64 = 100.0;
/// Risk sets, strata and a link that is not canonical take this many times as much.
const SLOW: f64 = 2.5;
/// The work of any one deletion, besides its arithmetic.
const OVERHEAD: f64 = 1500.0;

/// One target of a fit, and its test.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    /// The fit.
    pub fit: &'a Converged<'a>,
    /// What may be removed.
    pub units: &'a Units,
    /// The target, alone.
    pub targets: &'a Targets<'a>,
    /// Its value in the fit.
    pub estimate: f64,
    /// The variance of its test.
    pub variance: &'a Variance,
    /// The critical value at `most_freedom` degrees of freedom, and at each fewer. The last serves
    /// for any less. For a clustered model it is at equal steps of their inverse, from 0 to 2.
    pub critical: &'a [f64],
    /// See above.
    pub most_freedom: f64,
}

impl Subject<'_> {
    /// The units that take part in the fit.
    pub(super) fn eligible(self) -> Vec<usize> {
        let counts = |unit: &usize| self.units.rows(unit).iter().any(|&row| self.fit.counted(row));
        (0..self.units.count()).filter(counts).collect()
    }

    /// For a refit whose test has this much `freedom`.
    #[inline]
    pub(super) fn outcome(self, estimate: f64, error: f64, freedom: f64) -> Outcome {
        let gone = (self.most_freedom - freedom + 0.5) as usize;
        let critical = self.critical[gone.min(self.critical.len() - 1)];
        let status = if estimate.is_finite() { Status::Ok } else { Status::OutOfRange };
        Outcome { status, estimate, error, critical }
    }

    /// Least squares does not iterate, so only rounding is in doubt.
    pub(super) fn margins(self) -> Margins {
        let (model, iterated) = (self.fit.model(), Margins::ITERATED);
        if !model.properties().linear_score || !self.targets.function_values().is_empty() {
            return iterated;
        }
        let rounding =
            10.0 * self.fit.resolution().sqrt() + 100.0 * model.scale.noise / model.scale.residual;
        Margins { sign: rounding, test: (10.0 * rounding).min(iterated.test) }
    }

    fn rows_of(self, sets: &[Vec<usize>]) -> Units {
        Units::from_groups(sets.iter().map(|set| self.units.union(set)))
    }

    pub(super) fn after(self, status: Status, change: f64, error: f64, freedom: f64) -> Outcome {
        match status {
            Status::Ok | Status::Uninformative => {
                self.outcome(self.estimate - change, error, freedom)
            }
            _ => Outcome::failed(status),
        }
    }

    fn estimates(self, sets: &[Vec<usize>], tolerance: f64) -> Result<Vec<Outcome>> {
        let outcomes = Mutex::new(vec![Outcome::failed(Status::NotConverged); sets.len()]);
        let sink = |batch: &Batch| {
            let (changes, statuses) = batch.target_outcomes(self.targets, self.fit.dimension())?;
            let mut outcomes = outcomes.lock().unwrap_or_else(PoisonError::into_inner);
            for (k, &set) in batch.units.iter().enumerate() {
                outcomes[set] = self.after(statuses[k], changes[k], f64::NAN, f64::NAN);
            }
            Ok(())
        };
        Deletion::Exact(self.fit, tolerance).each(&self.rows_of(sets), Options::USUAL, &sink)?;
        Ok(outcomes.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    /// A change of sign needs no standard errors.
    pub(super) fn outcomes(
        self,
        change: Change,
        sets: &[Vec<usize>],
        tolerance: f64,
    ) -> Result<Vec<Outcome>> {
        if change == Change::Sign {
            return self.estimates(sets, tolerance);
        }
        let count = sets.len();
        let (mut cells, mut codes) = (vec![f64::NAN; 3 * count], vec![0; count]);
        let table = Table::new(cells.chunks_mut(count).collect(), &mut codes, f64::NAN)?;
        leave_out(self.fit, &self.rows_of(sets), self.targets, self.variance, tolerance, &table)?;
        table.finish(&Status::ALL.map(|status| status as i32), Status::NotConverged as i32);
        let outcome = |(k, &code): (usize, &i32)| {
            self.after(Status::ALL[code as usize], cells[k], cells[count + k], cells[2 * count + k])
        };
        Ok(codes.iter().enumerate().map(outcome).collect())
    }

    /// The work of a robust variance, if there is one.
    pub(super) fn sandwich_cost(self) -> f64 {
        let (model, p) = (self.fit.model(), self.fit.dimension() as f64);
        let clusterings = self.variance.sandwich.as_ref().map_or(0, |x| x.clusterings.len());
        let pass = model.properties().pass_cost * (60.0 + 4.0 * p) + p.powi(3);
        clusterings as f64 * self.variance.passes(model) * pass
    }

    /// The work of a refit by passes over the data, without its variance.
    pub(super) fn refit_cost(self) -> f64 {
        let model = self.fit.model();
        let properties = model.properties();
        let slowness = if properties.independent_rows && properties.canonical { 1.0 } else { SLOW };
        VISIT * slowness * refit_cost(model.equations) + (model.dimension() as f64).powi(3)
    }

    pub(super) fn outcome_cost(self, change: Change, size: usize) -> f64 {
        let (p, count) = (self.fit.dimension() as f64, self.units.count().max(1) as f64);
        let rows = size as f64 * self.fit.rows() as f64 / count;
        let step = OVERHEAD + rows * (50.0 + 2.0 * p * rows.min(p)) + 4.0 * rows.min(p).powi(3);
        let is_linear = self.fit.model().properties().linear_score;
        let estimate = step + if is_linear { 0.0 } else { self.refit_cost() };
        match change {
            Change::Sign => estimate,
            Change::Significance => estimate + 2.0 * step + self.sandwich_cost(),
        }
    }

    pub(super) fn has_cheap_singles(self, change: Change) -> bool {
        let (model, count) = (self.fit.model(), self.units.count());
        let is_linear_time = model.properties().linear_score
            || model.equations.series().is_some()
            || model.equations.blocks().is_some()
            || model.equations.cubic_pays(count, change == Change::Significance);
        is_linear_time && (change == Change::Sign || self.variance.sandwich.is_none())
    }
}
