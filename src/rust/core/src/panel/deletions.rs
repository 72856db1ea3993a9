//! Deletes each of some units from a panel: by an update if that is quicker and accurate, and
//! otherwise by a refit.

use super::convention::Convention;
use super::factored::Factored;
use super::model::{Panel, Refit};
use super::solution::Solution;
use super::tester::{Tester, Tests};
use super::update::{update_work, Update};
use crate::error::Result;
use crate::kernel::{map_batches, Control, Matrix, Vector, Work};
use crate::units::Units;

/// The fit without one unit. Its directions are those of the panel's own columns.
pub(crate) struct Deleted {
    pub unit: usize,
    /// The unit's rows, and any that its fitter would drop with them.
    pub gone: Vec<usize>,
    /// The coefficients less the full fit's; `None` if they could not be found.
    pub shift: Option<Vector>,
    pub information: Matrix,
    pub unidentified: Option<Matrix>,
    /// All the directions that are lost, if some of them are for separation.
    pub diverging: Option<Matrix>,
    /// The sum of the squared residuals, and a glm's deviance if it was iterated.
    pub chisq: f64,
    pub deviance: Option<f64>,
}

/// The gradients of the targets at each of some estimates, unless they are the same everywhere.
type Gradients<'a> = &'a (dyn Fn(&[Deleted]) -> Result<Option<Vec<Matrix>>> + Sync);

/// What is wanted of each deletion.
pub(crate) struct Wanted<'a> {
    /// The error allowed in a glm's estimate. Without it, one step is taken.
    pub tolerance: Option<f64>,
    /// What tests the targets, and their gradients in the fit of all the data.
    pub tests: Option<(Tester<'a>, Matrix)>,
    pub gradients: Gradients<'a>,
    /// Receives estimates on any thread, with their tests if those are wanted.
    pub sink: &'a (dyn Fn(Vec<Deleted>, Vec<Option<Tests>>) -> Result<()> + Sync),
}

impl Deleted {
    fn new(unit: usize, gone: Vec<usize>, solution: &Solution, gram: &Matrix) -> Self {
        Self {
            unit,
            gone,
            shift: Some(solution.coefficients.clone()),
            information: solution.information.clone(),
            unidentified: solution.lost.clone(),
            diverging: None,
            chisq: solution.form.squares(gram),
            deviance: None,
        }
    }

    fn of_refit(unit: usize, gone: Vec<usize>, refit: &Refit, is_iterated: bool) -> Self {
        let mut found = Self::new(unit, gone, &refit.state.solution, &refit.state.gram);
        (found.shift, found.deviance) =
            (Some(refit.coefficients.clone()), is_iterated.then_some(refit.deviance));
        let count = |lost: &Option<Matrix>| lost.as_ref().map_or(0, Matrix::ncols);
        if let Some(held) =
            refit.unidentified.as_ref().filter(|x| count(x) < count(&found.unidentified))
        {
            found.diverging = std::mem::replace(&mut found.unidentified, held.clone());
        }
        found
    }
}

impl Panel<'_> {
    /// Whether an exact deletion can do without a refit, even with a variance of this `convention`.
    pub(crate) fn has_updates(&self, convention: Option<&Convention>) -> bool {
        self.is_linear() && !convention.is_some_and(Convention::needs_leverages)
    }

    /// The work of an update for this many `rows`.
    fn update_work(&self, rows: usize) -> Work {
        let support = Factored::support(&self.full.projection);
        update_work(rows as f64, support, self.effects().width, self.layout.width())
    }

    /// Makes ready for updates, if they would save work over refits of this `cost`.
    fn plans_updates(
        &self,
        control: &Control,
        units: &Units,
        wanted: &mut Wanted,
        cost: Work,
    ) -> Result<bool> {
        let convention = wanted.tests.as_ref().map(|(tester, _)| tester.convention());
        let has_updates = wanted.tolerance.is_none() || self.has_updates(convention);
        let saving =
            |unit: usize| (cost - self.update_work(units.rows(&unit).len())).max(Work::NONE);
        let saved = match units {
            Units::Rows(count) => saving(0) * *count as f64,
            _ => (0..units.count()).map(saving).fold(Work::NONE, |a, b| a + b),
        } - self.factoring_work();
        if !has_updates || saved <= Work::NONE {
            return Ok(false);
        }
        if self.allow_factoring().is_err() && control.allow(units.count(), cost).is_ok() {
            return Ok(false);
        }
        self.factored(control)?;
        // A series may fail, so it must cost well under the refits.
        wanted
            .tests
            .as_mut()
            .map_or(Ok(true), |(tester, gradients)| tester.prepare(gradients, saved * 0.5))
    }

    /// Answers for those of a `batch` that an update serves, and returns the others.
    fn update_each(
        &self,
        control: &Control,
        units: &Units,
        batch: &[usize],
        wanted: &Wanted,
        cost: Work,
    ) -> Result<Vec<usize>> {
        let (factored, mut left) = (self.factored(control)?, Vec::new());
        let (mut updates, mut deleted) = (Vec::new(), Vec::new());
        for &unit in batch {
            control.check()?;
            let gone = self.dropping.with_dropped(self.effects(), units.rows(&unit));
            let is_quick = self.update_work(gone.len()) < cost;
            match is_quick.then(|| Update::new(&self.full, factored, self.layout, &gone)).flatten()
            {
                Some(update) => {
                    deleted.push(Deleted::new(unit, gone, &update.solution, &update.gram));
                    updates.push(update);
                }
                None => left.push(unit),
            }
        }
        let Some((tester, gradients)) = &wanted.tests else {
            return (wanted.sink)(deleted, Vec::new()).map(|()| left);
        };
        let (moving, mut done, mut tests) = ((wanted.gradients)(&deleted)?, Vec::new(), Vec::new());
        for (k, (found, update)) in deleted.into_iter().zip(&updates).enumerate() {
            match tester.updated(
                update,
                &found.gone,
                moving.as_ref().map_or(gradients, |all| &all[k]),
            )? {
                None => left.push(found.unit),
                some => {
                    tests.push(some);
                    done.push(found);
                }
            }
        }
        (wanted.sink)(done, tests).map(|()| left)
    }

    fn refit_one(
        &self,
        control: &Control,
        unit: usize,
        rows: &[usize],
        wanted: &Wanted,
    ) -> Result<()> {
        let gone = self.dropping.with_dropped(self.effects(), rows);
        let factors =
            wanted.tests.as_ref().is_some_and(|(tester, _)| tester.convention().needs_leverages());
        let Some(refit) = self.refit(control, &gone, wanted.tolerance, factors)? else {
            let found = Deleted::new(unit, gone, &self.full.solution, &self.full.gram);
            return (wanted.sink)(vec![Deleted { shift: None, ..found }], vec![None]);
        };
        let is_iterated = wanted.tolerance.is_some() && !self.is_linear() && !gone.is_empty();
        let deleted = vec![Deleted::of_refit(unit, gone, &refit, is_iterated)];
        let tests = wanted.tests.as_ref().map(|(tester, gradients)| {
            let moving = (wanted.gradients)(&deleted)?;
            tester.refitted(
                &refit,
                &deleted[0].gone,
                moving.as_ref().map_or(gradients, |all| &all[0]),
            )
        });
        let tests = tests.transpose()?;
        (wanted.sink)(deleted, vec![tests])
    }

    /// Deletes each unit in turn, and returns how many needed a refit.
    pub(crate) fn delete_each(
        &self,
        control: &Control,
        units: &Units,
        mut wanted: Wanted,
    ) -> Result<usize> {
        let of_variance =
            wanted.tests.as_ref().map(|(tester, _)| self.variance_work(tester.convention()));
        let of_variance = of_variance.transpose()?.unwrap_or(Work::NONE);
        let (cost, count) = (self.refit_work() + of_variance, units.count());
        let left: Vec<usize> = match self.plans_updates(control, units, &mut wanted, cost)? {
            true => map_batches(control, count, |batch| {
                self.update_each(control, units, batch, &wanted, cost)
            })?
            .concat(),
            false => (0..count).collect(),
        };
        // The full fit's effects guide every refit, which repays factoring them if there are many.
        if self.allow_factoring().is_ok()
            && self.factoring_work() < cost * (0.3 * left.len() as f64)
        {
            self.factored(control)?;
        }
        control.allow(left.len(), self.refit_work() + of_variance)?;
        map_batches(control, left.len(), |batch| {
            batch
                .iter()
                .try_for_each(|&k| self.refit_one(control, left[k], units.rows(&left[k]), &wanted))
        })?;
        Ok(left.len())
    }
}
