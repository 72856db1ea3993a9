//! One step from the estimate, on the data that remain without a unit.

use std::borrow::Cow;

use super::UnitResult;
use crate::error::{Error, Result};
use crate::geometry::downdate::Downdate;
use crate::geometry::hat::SINGULAR;
use crate::kernel::products::{dot, Rows};
use crate::kernel::spectral::{least_eigenvalue, sorted_eigen, whitener};
use crate::kernel::{Matrix, Vector};
use crate::model::contribution::{Contribution, Contributions};
use crate::model::likelihood::{Information, Removal, Totals};
use crate::model::predictor::{PredictorValues, Shape};
use crate::model::{Fit, Model};
use crate::status::Status;

/// With less slack than this, subtraction has lost too many digits, and what remains is measured.
const THIN: f64 = 1e-6;
/// An approximate share with this much leverage may hide a coefficient that only it identifies.
const SUSPECT: f64 = 0.1;
/// Numerical derivatives cannot show less information than this.
const OPAQUE_FLOOR: f64 = 1e-14;

/// A model at one point, in coordinates where its expected information is the identity.
pub struct Linearization<'a> {
    pub model: Model<'a>,
    local: &'a PredictorValues<'a>,
    pub contributions: Box<dyn Contributions + 'a>,
    /// Makes the observed information the identity, unless it already is.
    whitener: Option<Matrix>,
    /// The least eigenvalue of the observed information.
    pub min_eigenvalue: f64,
    least_information: f64,
}

/// One unit's share and solvers, with storage that is reused.
#[derive(Default)]
pub struct Workspace<'a> {
    pub contribution: Contribution,
    pub expected: Downdate<'a>,
    observed: Option<Downdate<'a>>,
    /// The principal directions of what remains, when some are thin.
    rotation: Option<Matrix>,
}

impl<'a> Workspace<'a> {
    /// The remaining information of the kind last asked for.
    pub fn solver(&self) -> &Downdate<'a> {
        self.observed.as_ref().unwrap_or(&self.expected)
    }
}

impl<'a> Linearization<'a> {
    /// For steps with `kind` of information. The observed kind needs the curvature in `local`.
    pub fn new(
        fit: &Fit,
        model: Model<'a>,
        local: &'a PredictorValues<'a>,
        kind: Information,
    ) -> Result<Self> {
        let opaque = matches!(model.predictor.shape(), Shape::Opaque);
        let least_information =
            fit.least_information().max(if opaque { OPAQUE_FLOOR } else { 0.0 });
        let contributions = model.likelihood.contributions(&local.eta, local.rows())?;
        let mut linearization = Self {
            model,
            local,
            contributions,
            whitener: None,
            min_eigenvalue: 1.0,
            least_information,
        };
        if kind == Information::Observed && !model.is_canonical() {
            let observed = model.observed_information(local)?;
            linearization.min_eigenvalue = least_eigenvalue(observed.clone());
            linearization.whitener = Some(whitener(observed).ok_or(Error::NotAtMaximum)?);
        }
        Ok(linearization)
    }

    /// The score and information of the remaining data along `basis`, by a pass over them.
    pub fn remaining(
        &self,
        rows: &[usize],
        basis: Option<&Matrix>,
        kind: Information,
    ) -> Result<(Vector, Matrix)> {
        let removal = Removal::of(rows);
        let (evaluation, slopes) = self.model.evaluate_local(self.local, removal)?;
        let Some(basis) = basis else {
            return Ok((
                evaluation.score,
                self.model.information(self.local, &slopes, removal, kind)?,
            ));
        };
        // Turning the rows first lets a thin direction keep its own digits.
        let turned = self.local.rows().times(basis);
        let turned = Rows::new(&turned, basis.ncols());
        let mut information = self.model.likelihood.information(
            self.model.control,
            &self.local.eta,
            turned,
            removal,
            kind,
        )?;
        if kind == Information::Observed {
            if let Some(curvature) = self.local.curvature(slopes.iter().copied().enumerate()) {
                information -= basis.tr_mul(&curvature) * basis;
            }
        }
        Ok((basis * turned.combine(&slopes), information))
    }

    /// Whether every coefficient can still be estimated. If only just, corrects the downdate.
    fn is_identified(&self, rows: &[usize], workspace: &mut Workspace<'a>) -> Result<bool> {
        let (contribution, kind) = (&mut workspace.contribution, Information::Expected);
        let suspect = contribution.approximate
            && (workspace.expected.leverage > SUSPECT || rows.len() * 10 > self.model.rows());
        if suspect && least_eigenvalue(self.remaining(rows, None, kind)?.1) < SINGULAR {
            return Ok(false);
        }
        if workspace.expected.min_remaining_eigenvalue >= THIN {
            return Ok(true);
        }
        let p = contribution.score.len();
        let (values, vectors) = sorted_eigen(Matrix::identity(p, p) - contribution.information());
        let firm = values.iter().filter(|&&value| value >= THIN).count().min(p - 1);
        let thin = self.remaining(rows, Some(&vectors.columns(firm, p - firm).into()), kind)?.1;
        let floor = self.least_information + 1e-14 * thin.trace();
        if least_eigenvalue(thin) <= floor || floor.is_nan() {
            return Ok(false);
        }
        let (score, information) = self.remaining(rows, Some(&vectors), kind)?;
        contribution.score = (-score).data.into();
        workspace.expected.set_remaining(information);
        workspace.expected.along(Cow::Owned(vectors.clone()));
        workspace.rotation = Some(vectors);
        Ok(true)
    }

    /// Sets up the observed information that remains. Unless `strict`, a close stand-in will do.
    fn observe(
        &'a self,
        rows: &[usize],
        strict: bool,
        workspace: &mut Workspace<'a>,
    ) -> Result<()> {
        if self.model.is_canonical() && !workspace.contribution.approximate {
            return Ok(());
        }
        let (contribution, p) = (&mut workspace.contribution, self.model.dimension());
        contribution.reset(p);
        self.contributions.add(rows, Information::Observed, contribution)?;
        let mut observed = Downdate::default();
        if workspace.rotation.is_some() || (strict && contribution.approximate) {
            let (score, information) =
                self.remaining(rows, workspace.rotation.as_ref(), Information::Observed)?;
            contribution.score = (-score).data.into();
            observed.set_remaining(information);
            if let Some(rotation) = &workspace.rotation {
                observed.along(Cow::Owned(rotation.clone()));
            }
        } else {
            if let Some(curvature) = self.local.curvature(contribution.slopes.iter().copied()) {
                *contribution.dense_mut() -= curvature;
            }
            if let Some(whitener) = &self.whitener {
                for row in contribution.rows.chunks_exact_mut(p) {
                    // The whitener is upper triangular, so the last entry can be replaced first.
                    (0..p)
                        .rev()
                        .for_each(|j| row[j] = dot(&row[..=j], &whitener.as_slice()[j * p..]));
                }
                contribution.dense =
                    contribution.dense.take().map(|dense| whitener.tr_mul(&dense) * whitener);
            }
            observed.set(contribution);
            if let Some(whitener) = &self.whitener {
                observed.along(Cow::Borrowed(whitener));
            }
        }
        workspace.observed = Some(observed);
        Ok(())
    }

    /// The record of a unit that has not been moved yet. Unless its status says otherwise, the
    /// expected downdate in `workspace` is then ready.
    #[inline]
    fn examine(
        &self,
        rows: &[usize],
        workspace: &mut Workspace<'a>,
        change: &mut [f64],
    ) -> Result<UnitResult> {
        workspace.contribution.reset(change.len());
        (workspace.observed, workspace.rotation) = (None, None);
        self.contributions.add(rows, Information::Expected, &mut workspace.contribution)?;
        let mut record = UnitResult {
            own: workspace.contribution.totals,
            residual: workspace.contribution.residual,
            ..UnitResult::default()
        };
        if workspace.contribution.freedom == 0 {
            record.status = Status::Uninformative;
            change.fill(0.0);
            return Ok(record);
        }
        workspace.expected.set(&workspace.contribution);
        if self.is_identified(rows, workspace)? {
            record.leverage = workspace.expected.leverage;
        } else {
            record.leverage = 1.0;
            record.fail(Status::NotIdentified, change);
        }
        Ok(record)
    }

    /// Writes the one-step change, and returns its record with Pregibon's (1981) Section 6.2 falls.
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
        let mut record = self.examine(rows, workspace, change)?;
        if record.status != Status::Ok {
            return Ok(record);
        }
        if let Some(strict) = strictly_observed {
            self.observe(rows, strict, workspace)?;
        }
        change.copy_from_slice(&workspace.contribution.score);
        workspace.solver().solve(change);
        record.distance = dot(change, change);
        record.remaining_distance = workspace.expected.quadratic(change);
        record.fall = record.own;
        record.fall +=
            Totals { deviance: record.remaining_distance, chisq: record.remaining_distance };
        if !record.distance.is_finite() {
            record.fail(Status::NotConverged, change);
        }
        Ok(record)
    }
}
