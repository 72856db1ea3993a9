//! Refits of any model in the core, each started from a neighbour.
//!
//! A refit that loses other coefficients keeps the directions that are left, and under separation
//! the limiting model. Those that follow from it are then as quick as any.

mod predict;

use std::sync::Arc;

use super::goal::Outcome;
use super::hypothesis::Hypothesis;
use super::meat::Clusterings;
use super::record::TIGHT;
use super::refitter::{Costs, Detail, Move, PredictedMove, Refitter, State, Trial};
use crate::deletion::results::Batch;
use crate::deletion::Deletion;
use crate::error::{Error, Result};
use crate::estimate::limit::{limit_of, Limit};
use crate::fit::lost::Lost;
use crate::inference::variance::Reduced;
use crate::interface::{BoxedEquations, Derivatives, Information, Model, Removal};
use crate::kernel::qr::complement;
use crate::kernel::{sorted_eigen, whitener, Matrix, Rows, Vector, Work};
use crate::search::refit::{Refit, AMPLE_INFORMATION};
use crate::status::Status;
use crate::units::Units;

const PATIENCE: Work = Work(1.5e9);
/// A refit from the full fit takes about this many times the work, or this many if it meets
/// separation.
const COLD: f64 = 3.0;
const SEPARATED: f64 = 15.0;
/// With no test for separation, it takes this many to find that there is no maximum.
const UNBOUNDED: f64 = 200.0;
/// The work of a round trip to the caller's functions.
const CALL: Work = Work(2e5);
/// The relative error allowed in a refit that only guides the search.
const TOLERANCE: f64 = 1e-7;

/// What some members have cost the model. Removing more cannot bring it back.
struct Loss<'a> {
    members: Vec<usize>,
    /// The number of directions of which the remaining data say nothing.
    unidentified: usize,
    /// The limiting model and its directions, if they are separated.
    limit: Option<(BoxedEquations<'a>, Matrix)>,
}

#[derive(Clone)]
pub struct WarmFit<'a> {
    /// In the coordinates of the limiting model, if there is one.
    refit: Refit,
    loss: Option<Arc<Loss<'a>>>,
    /// The number of coefficients that a fitter would keep.
    rank: usize,
    /// The target's gradient, in the same coordinates.
    gradient: Vector,
}

pub struct Warm<'a> {
    hypothesis: Hypothesis<'a>,
    /// The number of units that take part in the fit.
    eligible: usize,
    clusterings: Option<Clusterings>,
}

impl<'a> WarmFit<'a> {
    fn limit(&self) -> Option<&(BoxedEquations<'a>, Matrix)> {
        self.loss.as_ref()?.limit.as_ref()
    }

    fn model<'s>(&'s self, full: Model<'s>) -> Model<'s> {
        self.limit().map_or(full, |(equations, _)| Model { equations: &**equations, ..full })
    }

    fn reduced<'s>(&'s self, rows: &'s [usize]) -> Reduced<'s> {
        Reduced { rows, point: self.refit.point.as_slice(), lost: None, coefficients: self.rank }
    }
}

/// `basis` times the matrix that whitens the information along it, if more than `least` is left.
fn whitened(information: &Matrix, basis: &Matrix, least: f64) -> Option<Matrix> {
    let root = whitener(basis.tr_mul(information) * basis)?;
    (root.amax().powi(2) * least < 1.0).then(|| basis * root)
}

impl<'a> Warm<'a> {
    pub fn new(hypothesis: Hypothesis<'a>, eligible: usize) -> Self {
        let labelled = |sandwich| Clusterings::new(sandwich, hypothesis.fit().rows());
        let clusterings = hypothesis.variance.sandwich.as_ref().map(labelled);
        Self { hypothesis, eligible, clusterings }
    }

    /// The outcome at the point of `fit`, which gets the target's gradient there.
    fn measure(
        &self,
        fit: &mut WarmFit<'a>,
        derivatives: &dyn Derivatives,
        model: Model,
        rows: &[usize],
    ) -> Result<Outcome> {
        let Hypothesis { targets, variance, estimate, .. } = self.hypothesis;
        let basis = fit.limit().map(|(_, basis)| basis);
        let point = basis.map_or(fit.refit.point.clone(), |basis| basis * &fit.refit.point);
        let (change, p) = (-&point, point.len());
        let estimate = estimate - targets.changes(Rows::new(change.as_slice(), p), &[])?[0];
        let moving =
            targets.gradients_at(Rows::new(point.as_slice(), p), &[], &[model.scale.residual])?;
        let gradient = moving.as_ref().map_or(targets.gradients(), |all| &all[0]).column(0);
        fit.gradient = basis.map_or(gradient.into_owned(), |basis| basis.tr_mul(&gradient));
        let (reduced, whitener) = (fit.reduced(rows), fit.refit.whitener.clone());
        let df = variance.df(self.hypothesis.fit(), reduced);
        let covariance = variance.complete(model, derivatives, whitener, reduced, rows)?;
        let factor = variance.factor(fit.refit.totals.chisq, df);
        let std_error = (covariance.of(fit.gradient.as_slice()) * factor).sqrt();
        Ok(Outcome::new(
            estimate,
            std_error,
            self.hypothesis.critical.at(variance.test_df(rows, df)),
        ))
    }

    /// `near`, taken to the point that `place` gives. `None` if little information is left there.
    fn moved(
        &self,
        near: &WarmFit<'a>,
        rows: &[usize],
        place: impl FnOnce(Model, Removal) -> Result<Option<Refit>>,
    ) -> Result<Option<(Outcome, WarmFit<'a>)>> {
        let (model, kind) = (near.model(self.hypothesis.fit().model()), Information::Expected);
        let Some(mut refit) = place(model, Removal::of(rows))? else { return Ok(None) };
        let derivatives = model.at(refit.point.as_slice(), kind)?;
        let information = derivatives.information(Removal::of(rows), kind)?;
        let Some(whitener) = whitened(&information, &refit.whitener, AMPLE_INFORMATION) else {
            return Ok(None);
        };
        refit.whitener = whitener;
        let mut fit = WarmFit { refit, ..near.clone() };
        Ok(Some((self.measure(&mut fit, &*derivatives, model, rows)?, fit)))
    }

    /// Whether what `from` has lost is still just what is lost without `members`, unless the
    /// information says otherwise.
    fn has_same_loss(&self, from: &State<WarmFit<'a>>, members: &[usize]) -> bool {
        let (full, units) = (self.hypothesis.fit(), self.hypothesis.units);
        // A separated row has no information, but may be the last of its level.
        let is_separated =
            |&row: &usize| full.counted(row) && !from.fit.model(full.model()).counts(row);
        let keeps_rank = !self.hypothesis.variance.needs_rank()
            || !units.union(&from.toggled(members)).iter().any(is_separated);
        keeps_rank
            && from.fit.loss.as_ref().map_or(true, |loss| {
                // Unless the predictor is linear, the lost directions move with the estimate.
                full.model().equations.design().is_some()
                    && loss.members.iter().all(|unit| members.binary_search(unit).is_ok())
            })
    }

    /// The exact change without `rows`, the target's status, and what is lost.
    fn delete(&self, rows: &[usize]) -> Result<(Vector, Status, Lost)> {
        let Hypothesis { deleter, targets, .. } = self.hypothesis;
        let describe = |batch: &Batch| {
            let statuses = batch.target_outcomes(targets, &[])?.1;
            let lost = || batch.lost.get(&0).cloned().unwrap_or_default();
            let found = |status| (Vector::from_column_slice(&batch.changes), status, lost());
            Ok(statuses.into_iter().map(found).collect())
        };
        let units = Units::from_groups([rows.to_vec()]);
        Ok(Deletion::Exact(deleter, TIGHT).collect(&units, describe)?.remove(0))
    }

    /// The refit by exact deletion from the full fit, which finds out what is lost.
    fn cold(&self, members: &[usize], rows: &[usize]) -> Result<Trial<WarmFit<'a>>> {
        let (full, removal, kind) =
            (self.hypothesis.fit(), Removal::of(rows), Information::Expected);
        let (change, status, lost) = self.delete(rows)?;
        let is_separated = lost.diverging.is_some() || status == Status::NoFiniteEstimate;
        let is_hard = is_separated || matches!(status, Status::OutOfRange | Status::NotConverged);
        let work = if is_hard { self.costs().failure } else { self.costs().refit * COLD };
        let failed = |status| Ok(Trial { outcome: Outcome::failed(status), fit: None, work });
        if !matches!(status, Status::Ok | Status::Uninformative) {
            return failed(status);
        }
        let mut loss =
            Loss { members: members.to_vec(), unidentified: lost.aliased(), limit: None };
        let (mut point, mut null) = (-change, lost.rotated.as_ref().or(lost.unidentified.as_ref()));
        if is_separated {
            let Some(Limit { basis, equations: Some(equations), .. }) =
                limit_of(full.model(), removal)?
            else {
                return failed(Status::NotConverged);
            };
            (point, null) = (basis.tr_mul(&point), None);
            loss.limit = Some((equations, basis));
        }
        let basis = null.map_or_else(|| Matrix::identity(point.len(), point.len()), complement);
        let aliased = match self.hypothesis.variance.needs_rank() {
            true => full.aliased_without(rows, loss.unidentified)?,
            false => 0,
        };
        let near = WarmFit {
            refit: Refit::full(full, TOLERANCE)?,
            loss: (is_separated || null.is_some()).then(|| Arc::new(loss)),
            rank: full.coefficients() - aliased,
            gradient: Vector::zeros(0),
        };
        let model = near.model(full.model());
        let derivatives = model.at(point.as_slice(), kind)?;
        let information = derivatives.information(removal, kind)?;
        // Rotating before summing keeps the digits of a direction with little information.
        let rotated = || {
            let axes = &basis * sorted_eigen(basis.tr_mul(&information) * &basis).1;
            let along = derivatives.along(&axes).information(removal, kind)?;
            Ok(whitener(along).map(|root| &axes * root))
        };
        let found = whitened(&information, &basis, 1e-5).map_or_else(rotated, |x| Ok(Some(x)))?;
        let Some(whitener) = found else { return failed(Status::NotConverged) };
        let totals = model.totals(point.as_slice(), removal)?;
        let mut fit = WarmFit { refit: near.refit.placed(point, whitener, totals), ..near.clone() };
        let outcome = self.measure(&mut fit, &*derivatives, model, rows)?;
        Ok(Trial { outcome, fit: Some(fit), work })
    }
}

impl<'a> Refitter for Warm<'a> {
    type Fit = WarmFit<'a>;

    fn costs(&self) -> Costs {
        let (hypothesis, properties) =
            (self.hypothesis, self.hypothesis.fit().model().properties());
        let (n, p) = (hypothesis.fit().rows() as f64, hypothesis.fit().dimension() as f64);
        let calls =
            if hypothesis.targets.function_values().is_empty() { Work::NONE } else { CALL * 2.0 };
        let refit = hypothesis.refit_work() + hypothesis.sandwich_work() + calls;
        let predictions = match properties {
            _ if !properties.local_contributions => refit * (0.2 * self.eligible as f64),
            _ if properties.independent_rows => Work(n * (120.0 + 10.0 * p + 0.1 * p * p)),
            _ => Work(n * (900.0 + 10.0 * p * p)),
        };
        let has_test = hypothesis.fit().model().equations.separation().is_some();
        let failure = refit * if has_test { SEPARATED } else { UNBOUNDED };
        Costs { predictions: predictions + refit, refit, failure, patience: PATIENCE }
    }

    fn predicts_exactly(&self) -> bool {
        false
    }

    fn full(&self) -> Result<State<WarmFit<'a>>> {
        let (refit, rank) =
            (Refit::full(self.hypothesis.fit(), TOLERANCE)?, self.hypothesis.fit().coefficients());
        let near = WarmFit { refit: refit.clone(), loss: None, rank, gradient: Vector::zeros(0) };
        let found = self.moved(&near, &[], |_, _| Ok(Some(refit)))?;
        let (outcome, fit) = found.ok_or(Error::NotAtMaximum)?;
        Ok(State::full(outcome, fit))
    }

    fn refit(&self, from: &State<WarmFit<'a>>, members: &[usize]) -> Result<Trial<WarmFit<'a>>> {
        let rows = self.hypothesis.units.union(members);
        if self.has_same_loss(from, members) {
            let place = |model: Model, removal: Removal| from.fit.refit.approached(model, removal);
            if let Some((outcome, fit)) = self.moved(&from.fit, &rows, place)? {
                return Ok(Trial { outcome, fit: Some(fit), work: self.costs().refit });
            }
        }
        self.cold(members, &rows)
    }

    fn predict(
        &self,
        from: &State<WarmFit<'a>>,
        units: &[usize],
        way: Move,
        detail: Detail,
        gap: impl Fn(Outcome) -> f64 + Sync,
    ) -> Result<Vec<PredictedMove>> {
        self.one_step_each(from, units, way, detail, &gap)
    }
}
