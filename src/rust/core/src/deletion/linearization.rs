//! The model at its estimate, and one step from there on the data that remain without a unit.

use std::borrow::Cow;

use super::results::UnitResult;
use super::screen::SeparationScreen;
use crate::error::{Error, Result};
use crate::fit::Fit;
use crate::geometry::downdate::Downdate;
use crate::geometry::hat::SINGULAR;
use crate::interface::{
    Contribution, Contributions, Derivatives, Information, Model, Removal, Totals,
};
use crate::kernel::{dot, least_eigenvalue, sorted_eigen, whitener, Matrix, Vector};
use crate::status::Status;

/// Where less information than this remains, subtraction has lost too many digits, and what remains
/// is measured by a pass.
const SMALL_EIGENVALUE: f64 = 1e-6;
/// An approximate contribution with this much leverage, or with this fraction of the rows, may hide
/// a direction that only it determines.
const SUSPECT: f64 = 0.1;

/// With less information left than this, the gap between a stand-in for the expected information
/// and the observed could be most of it.
const AMPLE: f64 = 0.5;

/// A model at one point, in coordinates where its expected information is the identity.
pub struct Linearization<'a> {
    pub model: Model<'a>,
    pub derivatives: &'a dyn Derivatives,
    pub contributions: Box<dyn Contributions + 'a>,
    /// The observed information and the matrix that whitens it, unless it is the identity too.
    observed: Option<(Matrix, Matrix)>,
    /// The least eigenvalue of the observed information.
    pub min_eigenvalue: f64,
    /// Absent if the model cannot be tested, or is separated already.
    pub screen: Option<SeparationScreen<'a>>,
    resolution: f64,
    canonical: bool,
    exact_contributions: bool,
    /// Whether scoring takes a unit's expected information from the observed of all the data.
    is_mixed: bool,
}

/// One unit's contribution and solvers, with storage that is reused.
#[derive(Default)]
pub struct Workspace<'a> {
    pub contribution: Contribution,
    pub expected: Downdate<'a>,
    observed: Option<Downdate<'a>>,
    /// The principal directions of what remains, if some are nearly or wholly lost.
    pub basis: Option<Matrix>,
    /// Whether what remains was measured by a pass, and not found by subtraction.
    measured: bool,
    /// The directions of which the remaining data say nothing.
    pub unidentified: Option<Matrix>,
}

impl<'a> Workspace<'a> {
    /// The remaining information of the kind last asked for.
    pub fn solver(&self) -> &Downdate<'a> {
        self.observed.as_ref().unwrap_or(&self.expected)
    }

    /// Whether the remaining data determine no direction at all.
    pub fn nothing_remains(&self) -> bool {
        self.unidentified.as_ref().is_some_and(|lost| lost.is_square())
    }
}

/// Lends out the linearization of a fit at its estimate, for steps with this `kind` of information.
/// One for the observed serves the expected too.
pub fn with_linearization<T>(
    fit: &Fit,
    kind: Information,
    work: impl for<'l> FnOnce(&'l Linearization<'l>) -> Result<T>,
) -> Result<T> {
    let derivatives = fit.model().origin(kind)?;
    let linearization = Linearization::new(fit, fit.model(), &*derivatives, kind)?;
    work(&linearization)
}

impl<'a> Linearization<'a> {
    /// For steps with `kind` of information, which `derivatives` must be ready to give.
    pub fn new(
        fit: &Fit,
        model: Model<'a>,
        derivatives: &'a dyn Derivatives,
        kind: Information,
    ) -> Result<Self> {
        let properties = model.properties();
        let mut linearization = Self {
            model,
            derivatives,
            contributions: derivatives.contributions()?,
            observed: None,
            min_eigenvalue: 1.0,
            screen: SeparationScreen::new(model).filter(|_| !fit.is_separated()),
            resolution: fit.resolution(),
            canonical: properties.canonical,
            exact_contributions: properties.exact_contributions,
            is_mixed: !properties.has_expected && properties.reported == Information::Observed,
        };
        if (kind == Information::Observed && !properties.canonical) || linearization.is_mixed {
            let observed = derivatives.information(Removal::default(), Information::Observed)?;
            let observed = observed.symmetric_part();
            linearization.min_eigenvalue = least_eigenvalue(observed.clone());
            let whitener = whitener(observed.clone()).ok_or(Error::NotAtMaximum)?;
            linearization.observed = Some((observed, whitener));
        }
        Ok(linearization)
    }

    /// The score of the remaining data, and their information along `basis`, by a pass over them.
    pub fn remaining(
        &self,
        rows: &[usize],
        basis: Option<&Matrix>,
        kind: Information,
    ) -> Result<(Vector, Matrix)> {
        let removal = Removal::of(rows);
        let rotated = basis.map(|basis| self.derivatives.along(basis));
        let derivatives = rotated.as_deref().unwrap_or(self.derivatives);
        let score = derivatives.evaluate(removal)?.score;
        Ok((
            basis.map_or(score.clone(), |basis| basis * score),
            derivatives.information(removal, kind)?,
        ))
    }

    /// The remaining expected information, if some of it is too small for the usual downdate.
    fn small_remainder(&self, rows: &[usize], workspace: &Workspace) -> Result<Option<Matrix>> {
        let (contribution, downdate) = (&workspace.contribution, &workspace.expected);
        let is_small = downdate.min_remaining_eigenvalue < SMALL_EIGENVALUE
            || downdate.min_remaining_eigenvalue.is_nan();
        if !contribution.approximate {
            let p = contribution.score.len();
            return Ok(is_small.then(|| Matrix::identity(p, p) - contribution.information()));
        }
        let is_large = rows.len() as f64 > SUSPECT * self.model.rows() as f64;
        if !(is_small || is_large || downdate.leverage > SUSPECT) {
            return Ok(None);
        }
        let remaining = self.derivatives.information(Removal::of(rows), Information::Expected)?;
        Ok((is_small || least_eigenvalue(remaining.clone()) < SINGULAR).then_some(remaining))
    }

    /// Confines the downdate of a unit of few rows, if every direction that it leaves in doubt is
    /// wholly lost. That needs no factorization of size p. Returns whether it was done.
    fn lose_few(&self, rows: &[usize], workspace: &mut Workspace<'a>) -> Result<bool> {
        let (contribution, p) = (&workspace.contribution, self.model.dimension());
        let is_few = workspace.expected.min_remaining_eigenvalue < SMALL_EIGENVALUE
            && !contribution.approximate
            && contribution.dense.is_none()
            && 2 * contribution.signs.len() <= p;
        // Only with a linear predictor is the observed information null along them too.
        if !is_few || self.model.equations.design().is_none() {
            return Ok(false);
        }
        let own = Matrix::from_column_slice(p, contribution.signs.len(), &contribution.rows);
        let (values, vectors) = sorted_eigen(own.tr_mul(&own));
        let count = values.iter().filter(|&&value| 1.0 - value < SMALL_EIGENVALUE).count().max(1);
        let doubtful = (own * vectors.columns(0, count)).qr().q();
        let left = self
            .derivatives
            .along(&doubtful)
            .information(Removal::of(rows), Information::Expected)?;
        let is_lost = left.trace() <= self.resolution;
        if is_lost {
            workspace.expected.set_without(&mut contribution.clone(), None, Some(&doubtful));
            workspace.unidentified = Some(doubtful);
        }
        Ok(is_lost)
    }

    /// Parts the directions that the `remaining` information determines from those that it does
    /// not, and confines the downdate to the former.
    fn split(
        &self,
        rows: &[usize],
        remaining: Matrix,
        workspace: &mut Workspace<'a>,
    ) -> Result<()> {
        let (p, approximate) = (remaining.nrows(), workspace.contribution.approximate);
        let (values, mut vectors) = sorted_eigen(remaining);
        let large = values.iter().filter(|&&value| value >= SMALL_EIGENVALUE).count().min(p - 1);
        let doubtful = vectors.columns(large, p - large).into_owned();
        let rotated = self.derivatives.along(&doubtful);
        let (small, rotation) =
            sorted_eigen(rotated.information(Removal::of(rows), Information::Expected)?);
        vectors.columns_mut(large, p - large).copy_from(&(&doubtful * rotation));
        // An approximate contribution comes from sums that cancel, even when they are rotated.
        let floor = if approximate { SINGULAR } else { self.resolution + 1e-14 * small.sum() };
        let rank = large + small.iter().filter(|&&value| value > floor).count();
        workspace.unidentified = (rank < p).then(|| vectors.columns(rank, p - rank).into_owned());
        if rank == 0 {
            return Ok(());
        }
        let basis = vectors.columns(0, rank).into_owned();
        workspace.measured = approximate || rank > large;
        let information = if workspace.measured {
            let (score, information) = self.remaining(rows, Some(&basis), Information::Expected)?;
            workspace.contribution.score = (-score).data.into();
            information
        } else {
            Matrix::from_diagonal(&values.rows(0, rank))
        };
        workspace.expected.set_remaining(information);
        workspace.expected.along(Cow::Owned(basis.clone()));
        workspace.basis = Some(basis);
        Ok(())
    }

    /// Sets up the observed information that remains. Unless `strict`, a close stand-in will do.
    fn observe(
        &'a self,
        rows: &[usize],
        strict: bool,
        workspace: &mut Workspace<'a>,
    ) -> Result<()> {
        let is_exact = workspace.measured || !workspace.contribution.approximate;
        let will_do = !strict && workspace.unidentified.is_none() && workspace.basis.is_none();
        if self.canonical && (is_exact || (will_do && !self.exact_contributions)) {
            return Ok(());
        }
        let (contribution, p) = (&mut workspace.contribution, self.model.dimension());
        contribution.reset(p);
        self.contributions.add(rows, Information::Observed, contribution)?;
        let mut observed = Downdate::default();
        let confined = workspace.basis.as_ref();
        if workspace.measured || (contribution.approximate && (strict || confined.is_some())) {
            let (score, information) = self.remaining(rows, confined, Information::Observed)?;
            contribution.score = (-score).data.into();
            observed.set_remaining(information);
        } else if let (Some(basis), Some((full, _))) = (confined, &self.observed) {
            observed.set_remaining(basis.tr_mul(&(full - contribution.information())) * basis);
        } else {
            observed.set_without(contribution, self.whitener(), workspace.unidentified.as_ref());
        }
        if let Some(basis) = confined {
            observed.along(Cow::Owned(basis.clone()));
        }
        workspace.observed = Some(observed);
        Ok(())
    }

    fn whitener(&self) -> Option<&Matrix> {
        self.observed.as_ref().map(|(_, whitener)| whitener)
    }

    /// Makes the observed information that remains the full one at the estimate, less `loss`.
    /// Returns false, and does nothing, if what remains is too small for that.
    pub fn observe_loss(&'a self, loss: &mut Contribution, workspace: &mut Workspace<'a>) -> bool {
        if workspace.basis.is_none() {
            let observed = workspace.observed.get_or_insert_with(Downdate::default);
            observed.set_without(loss, self.whitener(), workspace.unidentified.as_ref());
        }
        workspace.basis.is_none()
    }

    /// The result of a unit that has not been moved yet, with the expected downdate made ready.
    #[inline]
    fn examine(&self, rows: &[usize], workspace: &mut Workspace<'a>) -> Result<UnitResult> {
        workspace.contribution.reset(self.model.dimension());
        (workspace.observed, workspace.basis, workspace.unidentified) = (None, None, None);
        workspace.measured = false;
        self.contributions.add(rows, Information::Expected, &mut workspace.contribution)?;
        let Contribution { totals: own, residual, df, eliminated, .. } = workspace.contribution;
        let fall = Totals { deviance: eliminated, chisq: eliminated };
        let mut result = UnitResult { own, residual, fall, ..UnitResult::default() };
        if df == 0 {
            result.status = Status::Uninformative;
            return Ok(result);
        }
        workspace.expected.set(&workspace.contribution);
        if !self.lose_few(rows, workspace)? {
            if let Some(remaining) = self.small_remainder(rows, workspace)? {
                self.split(rows, remaining, workspace)?;
            }
        }
        result.leverage = workspace.expected.leverage;
        if workspace.unidentified.is_some() {
            (result.status, result.leverage) = (Status::NotIdentified, 1.0);
        }
        Ok(result)
    }

    /// Writes the one-step change, and returns its result with Pregibon's (1981) Section 6.2 falls.
    ///
    /// If some directions are unidentified, the change has no part along them.
    #[inline]
    pub fn step(
        &'a self,
        rows: &[usize],
        kind: Information,
        workspace: &mut Workspace<'a>,
        change: &mut [f64],
    ) -> Result<UnitResult> {
        self.take_step(rows, (kind == Information::Observed).then_some(true), workspace, change)
    }

    /// A step that is as near to Newton's as can be had cheaply, from which to iterate.
    pub fn first_step(
        &'a self,
        rows: &[usize],
        workspace: &mut Workspace<'a>,
        change: &mut [f64],
    ) -> Result<UnitResult> {
        self.take_step(rows, Some(false), workspace, change)
    }

    #[inline]
    fn take_step(
        &'a self,
        rows: &[usize],
        strictly_observed: Option<bool>,
        workspace: &mut Workspace<'a>,
        change: &mut [f64],
    ) -> Result<UnitResult> {
        let mut result = self.examine(rows, workspace)?;
        if result.status == Status::Uninformative {
            change.fill(0.0);
            return Ok(result);
        }
        if workspace.nothing_remains() {
            result.fail(Status::NotIdentified, change);
            return Ok(result);
        }
        if let Some(strict) = strictly_observed {
            self.observe(rows, strict, workspace)?;
        } else if self.is_mixed && workspace.expected.min_remaining_eigenvalue > AMPLE {
            self.observe_loss(&mut workspace.contribution.clone(), workspace);
        }
        change.copy_from_slice(&workspace.contribution.score);
        workspace.solver().solve(change);
        result.distance = dot(change, change);
        result.remaining_distance = workspace.expected.quadratic(change);
        result.fall += result.own;
        result.fall +=
            Totals { deviance: result.remaining_distance, chisq: result.remaining_distance };
        if !result.distance.is_finite() {
            result.fail(Status::NotConverged, change);
        }
        Ok(result)
    }
}
