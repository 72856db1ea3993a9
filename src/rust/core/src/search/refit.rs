//! A refit without some units, and from there, one step for every unit that remains.

use crate::deletion::linearization::{Linearization, Workspace};
use crate::deletion::results::UnitResult;
use crate::error::{Error, Result};
use crate::estimate::maximize::maximize;
use crate::estimate::newton::Problem;
use crate::fit::{Converged, Fit};
use crate::geometry::hat::SINGULAR;
use crate::interface::{Information, Model, Removal, Totals};
use crate::kernel::{least_eigenvalue, map_spans, whitener, Matrix, Vector};
use crate::status::Status;
use crate::units::Units;

/// With less of the full fit's information than this, small steps do not prove convergence.
pub const AMPLE_INFORMATION: f64 = 0.05;
/// Each score must be less than this share of the last. Under separation it falls only to `1 / e`.
const CONTRACTION: f64 = 0.3;

/// A maximum of the likelihood of some data.
#[derive(Clone)]
pub struct Refit {
    pub point: Vector,
    /// A step `s` in the coordinates that are whitened here is `whitener * s` in the model's.
    pub whitener: Matrix,
    pub totals: Totals,
    /// The relative error allowed in refits from here.
    tolerance: f64,
}

impl Refit {
    /// The fit of all the data.
    pub fn full(fit: &Converged, tolerance: f64) -> Result<Self> {
        if fit.health().maximum != Status::Ok {
            return Err(Error::NotAtMaximum);
        }
        let (p, totals) = (fit.dimension(), fit.model().evaluate_origin()?.totals);
        Ok(Self { point: Vector::zeros(p), whitener: Matrix::identity(p, p), totals, tolerance })
    }

    /// Broyden's method from the information here, which costs far less than Newton's. Gives the
    /// last point, and its totals if the score shrank fast to nothing.
    fn approach(&self, model: Model, removal: Removal) -> Result<(Vector, Option<Totals>)> {
        let (mut point, mut previous) = (self.point.clone(), f64::INFINITY);
        // The steps so far, in the coordinates whitened here. They hold the updates of the inverse.
        let mut steps: Vec<Vector> = Vec::new();
        loop {
            let at = model.evaluate(point.as_slice(), removal)?;
            let mut step = self.whitener.tr_mul(&at.score);
            if !(at.is_valid && step.norm() < CONTRACTION * previous) {
                return Ok((point, None));
            }
            previous = step.norm();
            if (&self.whitener * &step).norm() <= self.tolerance * point.norm() + model.scale.noise
            {
                return Ok((point, Some(at.totals)));
            }
            for pair in steps.windows(2) {
                step += &pair[1] * (pair[0].dot(&step) / pair[0].norm_squared());
            }
            if let Some(last) = steps.last() {
                step /= (1.0 - last.dot(&step) / last.norm_squared()).max(CONTRACTION);
            }
            point += &self.whitener * &step;
            steps.push(step);
        }
    }

    /// Another refit, with the same tolerance.
    pub fn placed(&self, point: Vector, whitener: Matrix, totals: Totals) -> Self {
        Self { point, whitener, totals, tolerance: self.tolerance }
    }

    /// The point that [`Refit::approach`] converges to, if it does, with the whitener of this one.
    pub fn approached(&self, model: Model, removal: Removal) -> Result<Option<Self>> {
        let (point, totals) = self.approach(model, removal)?;
        Ok(totals.map(|totals| self.placed(point, self.whitener.clone(), totals)))
    }

    fn at(
        &self,
        model: Model,
        removal: Removal,
        point: Vector,
        totals: Totals,
        least: f64,
    ) -> Result<Option<Self>> {
        let kind = Information::Expected;
        let information = model.at(point.as_slice(), kind)?.information(removal, kind)?;
        let is_enough = least_eigenvalue(information.clone()) > least;
        let whitener = whitener(information).filter(|_| is_enough);
        Ok(whitener.map(|whitener| self.placed(point, whitener, totals)))
    }

    /// The fit of `model` without the sorted `rows`, from here. `None` if it has no proper maximum.
    pub fn moved(&self, model: Model, rows: &[usize]) -> Result<Option<Self>> {
        let removal = Removal::of(rows);
        let (point, totals) = self.approach(model, removal)?;
        if let Some(refit) = totals.map_or(Ok(None), |totals| {
            self.at(model, removal, point.clone(), totals, AMPLE_INFORMATION)
        })? {
            return Ok(Some(refit));
        }
        let kind = Information::Expected;
        let remaining = model.at(self.point.as_slice(), kind)?.information(removal, kind)?;
        if least_eigenvalue(remaining) <= SINGULAR {
            return Ok(None);
        }
        let found = maximize(&Problem::new(model, removal, self.tolerance), point)?;
        if found.status != Status::Ok {
            return Ok(None);
        }
        let totals = model.totals(found.point.as_slice(), removal)?;
        self.at(model, removal, found.point, totals, SINGULAR)
    }

    /// Applies `visit` to each unit's scoring step from here, in the coordinates whitened here.
    ///
    /// The step of a unit that has already been removed means nothing, and no step has a part
    /// along the directions that it leaves unidentified.
    pub fn one_step_all<T: Send>(
        &self,
        fit: &Fit,
        model: Model,
        units: &Units,
        visit: impl Fn(&UnitResult, &[f64], &Workspace) -> T + Sync,
    ) -> Result<Vec<T>> {
        model.allow_contributions(units.count())?;
        let here = model.at(self.point.as_slice(), Information::Expected)?;
        let whitened = here.along(&self.whitener);
        let linearization = Linearization::new(fit, model, &*whitened, Information::Expected)?;
        let spans = map_spans(units.count(), |span| {
            model.control.check()?;
            let (mut workspace, mut change) = (Workspace::default(), vec![0.0; model.dimension()]);
            let step = |unit: usize| {
                let result = linearization.step(
                    units.rows(&unit),
                    Information::Expected,
                    &mut workspace,
                    &mut change,
                )?;
                Ok(visit(&result, &change, &workspace))
            };
            span.map(step).collect::<Result<Vec<T>>>()
        })?;
        Ok(spans.into_iter().flatten().collect())
    }
}
