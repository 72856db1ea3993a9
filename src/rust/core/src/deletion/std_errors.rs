//! The standard error of each target without each unit, by the cheapest way that is accurate
//! enough.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::deleter::{Test, TestResult, TestSink};
use super::linearization::Linearization;
use super::results::{Batch, UnitResult};
use super::solutions::{Downdated, TOGETHER};
use crate::error::Result;
use crate::fit::lost::Lost;
use crate::fit::targets::Targets;
use crate::fit::Fit;
use crate::inference::variance::{Reduced, Variance};
use crate::kernel::{map_each, Matrix, Rows, Work};
use crate::series::{
    Deleted, InverseInformation, Planner, SandwichSeries, Solved, VarianceQuery, SOLUTION_TOLERANCE,
};
use crate::status::Status;
use crate::units::Units;

/// A unit that takes more than this fraction of Pearson's statistic leaves too few of its digits.
const GROSS: f64 = 0.5;
/// A tolerance is relative to the change. Past this many standard errors that is too coarse.
const FAR: f64 = 10.0;

/// What the series make of one unit.
enum Found {
    /// Its variances at dispersion 1.
    Variances(Vec<f64>),
    /// At most its solutions, along which a narrow pass can find the rest.
    Unsettled(Option<Solved>),
}

/// A way to the inverse of the remaining information, if there is one short of a whole pass.
type Inverse<'a> = Option<&'a dyn InverseInformation>;

/// A unit that is waiting for a pass, alone in its batch, with any solutions.
type Waiting = (Batch, Option<Solved>);

/// The refits of a batch, which lack only their variances.
struct Refits<'b> {
    batch: &'b Batch,
    units: &'b Units,
    /// Each unit's change in each target, and the status of that.
    outcomes: (Vec<f64>, Vec<Status>),
    points: Vec<f64>,
    /// For each unit: the coefficients that it keeps, or `None` if it needs no variance; the
    /// degrees of freedom of its tests; and the factor on its variances.
    coefficients: Vec<Option<usize>>,
    dfs: Vec<f64>,
    factors: Vec<f64>,
    /// The targets' gradients in the full fit, and for each unit if they change.
    gradients: &'b Matrix,
    moved_gradients: Option<Vec<Matrix>>,
}

impl Refits<'_> {
    fn reduced(&self, k: usize) -> Option<Reduced<'_>> {
        Some(Reduced {
            rows: self.units.rows(&self.batch.units[k]),
            point: Rows::new(&self.points, self.gradients.nrows()).row(k),
            lost: self.batch.lost.get(&k),
            coefficients: self.coefficients[k]?,
        })
    }

    fn gradients(&self, k: usize) -> Rows<'_> {
        let gradients = self.moved_gradients.as_ref().map_or(self.gradients, |all| &all[k]);
        Rows::new(gradients.as_slice(), gradients.nrows())
    }

    fn query(&self, k: usize) -> Option<VarianceQuery<'_>> {
        let (rows, lost) = self.reduced(k)?.as_deletion()?;
        let (leverage, own) = (self.batch.results[k].leverage, self.batch.own.get(&k));
        Some(VarianceQuery { rows, lost, gradients: self.gradients(k), leverage, own })
    }

    fn deleted(&self, k: usize, solved: Solved) -> Option<Deleted<'_>> {
        Some(Deleted { reduced: self.reduced(k)?, query: self.query(k)?, solved })
    }

    /// The tests, given the `variances` of the unit at each position, if it has them.
    fn results<'v>(self, variances: impl Fn(usize) -> Option<&'v [f64]>) -> Vec<TestResult> {
        let count = self.outcomes.0.len() / self.dfs.len().max(1);
        self.batch.test_results(self.outcomes, |entry| {
            let k = entry / count;
            let root = variances(k).map(|all| (all[entry % count] * self.factors[k]).sqrt());
            [root.filter(|root| root.is_finite()).unwrap_or(f64::NAN), self.dfs[k]]
        })
    }
}

pub struct StandardErrors<'a> {
    fit: &'a Fit<'a>,
    targets: &'a Targets<'a>,
    variance: &'a Variance,
    series: Option<Box<dyn InverseInformation + 'a>>,
    /// For the units that the series cannot serve.
    downdated: Option<Downdated<'a>>,
    sandwich: Option<SandwichSeries<'a>>,
    /// Pearson's statistic of the full fit.
    chisq: f64,
    /// Passes are left to the end, when their number is known and their progress is even.
    waiting: Mutex<Vec<Waiting>>,
    /// How many units have needed passes, and how many of those needed whole ones.
    passes: AtomicUsize,
    whole_passes: AtomicUsize,
}

/// The way that each unit tries first.
fn first_inverse<'a>(
    series: &'a Option<Box<dyn InverseInformation + '_>>,
    downdated: &'a Option<Downdated>,
) -> Inverse<'a> {
    series.as_deref().or(downdated.as_ref().map(|downdated| downdated as _))
}

impl<'a> StandardErrors<'a> {
    /// For the units of a `planner`.
    pub fn new(
        fit: &'a Fit<'a>,
        linearization: &'a Linearization<'a>,
        Test { targets, variance }: Test<'a>,
        planner: &Planner<'a, '_>,
    ) -> Result<Self> {
        let (model, robust, units) = (fit.model(), variance.sandwich.as_ref(), planner.units());
        let (whole, mut series, mut downdated, mut sandwich) =
            (variance.work(model), None, None, None);
        if robust
            .map_or(true, |robust| SandwichSeries::serves(model, robust, targets.count(), units))
        {
            downdated = Downdated::new(linearization, targets.count(), robust.is_some(), whole);
            if !model.properties().linear_score {
                series = planner.information(robust.is_some())?;
            }
        }
        if series.is_none() {
            model.control.allow(units, downdated.as_ref().map_or(whole, |x| x.work))?;
        }
        if let Some((robust, inverse)) = robust.zip(first_inverse(&series, &downdated)) {
            if let Some(radius) = planner.radius()? {
                sandwich =
                    SandwichSeries::new(model, robust, inverse, targets.gradients(), radius)?;
            }
            if sandwich.is_none() {
                model.control.allow(units, whole)?;
                (series, downdated) = (None, None);
            }
        }
        let chisq = model.evaluate_origin()?.totals.chisq;
        let (waiting, passes, whole_passes) = Default::default();
        Ok(Self {
            fit,
            targets,
            variance,
            series,
            downdated,
            sandwich,
            chisq,
            waiting,
            passes,
            whole_passes,
        })
    }

    /// Whether there is a series for the information.
    pub fn has_series(&self) -> bool {
        self.series.is_some()
    }

    /// How many units have needed passes.
    pub fn passes(&self) -> usize {
        let refined = self.downdated.as_ref().map_or(0, |x| x.refined.load(Relaxed));
        refined.max(self.passes.load(Relaxed))
    }

    /// Whether a unit's test needs its estimate to more digits than usual.
    pub fn is_far(&self, result: &UnitResult) -> bool {
        let Variance { dispersion, residual_df, .. } = *self.variance;
        let is_gross = dispersion.is_none() && result.fall.chisq > GROSS * self.chisq;
        let dispersion = dispersion.unwrap_or(self.chisq / residual_df);
        !self.fit.model().properties().linear_score
            && result.distance.is_finite()
            && (is_gross || result.distance > FAR * FAR * dispersion)
    }

    /// What the series make of each of some `refits` that needs a variance.
    fn by_series(&self, inverse: Inverse, refits: &Refits) -> Result<Vec<Option<Found>>> {
        let unsettled = |kept: &Option<usize>| kept.map(|_| Found::Unsettled(None));
        let mut found: Vec<Option<Found>> = refits.coefficients.iter().map(unsettled).collect();
        let Some(inverse) = inverse else { return Ok(found) };
        let (positions, queries): (Vec<usize>, Vec<_>) =
            (0..found.len()).filter_map(|k| Some((k, refits.query(k)?))).unzip();
        let all = Rows::new(&refits.points, self.fit.dimension());
        let points: Vec<f64> = positions.iter().flat_map(|&k| all.row(k)).copied().collect();
        let solved = inverse.solve(&queries, Rows::new(&points, all.width()))?;
        let solved = positions.into_iter().zip(solved).filter_map(|(k, solved)| Some((k, solved?)));
        let Some(sandwich) = &self.sandwich else {
            solved.for_each(|(k, solved)| found[k] = Some(Found::Variances(solved.variances)));
            return Ok(found);
        };
        let (positions, units): (Vec<usize>, Vec<Deleted>) =
            solved.filter_map(|(k, solved)| Some((k, refits.deleted(k, solved)?))).unzip();
        let variances = sandwich.variances(&units)?;
        for ((k, unit), variances) in positions.into_iter().zip(units).zip(variances) {
            found[k] =
                Some(variances.map_or(Found::Unsettled(Some(unit.solved)), Found::Variances));
        }
        Ok(found)
    }

    /// The variances at dispersion 1 of a lone `refit`, which may have been `solved` for.
    fn by_passes(&self, refit: &Refits, solved: Option<Solved>) -> Result<Option<Vec<f64>>> {
        let narrow = self.sandwich.as_ref().zip(solved.and_then(|solved| refit.deleted(0, solved)));
        if let Some(found) =
            narrow.map(|(series, unit)| series.by_pass(&unit)).transpose()?.flatten()
        {
            return Ok(Some(found));
        }
        let (model, whole) = (self.fit.model(), self.whole_passes.fetch_add(1, Relaxed) + 1);
        model.control.allow(whole, self.variance.work(model))?;
        let covariance = refit.reduced(0).map(|reduced| self.variance.covariance(model, reduced));
        let gradients = refit.gradients(0).iter();
        Ok(covariance.transpose()?.flatten().map(|found| gradients.map(|g| found.of(g)).collect()))
    }

    /// Gives `sink` the tests without each unit of a `batch`. The standard errors of those that
    /// need a pass are NaN, until [`StandardErrors::finish`] gives them again.
    pub fn report(&self, batch: &Batch, units: &Units, sink: TestSink) -> Result<()> {
        self.report_by(first_inverse(&self.series, &self.downdated), batch, units, sink)
    }

    fn report_by(
        &self,
        inverse: Inverse,
        batch: &Batch,
        units: &Units,
        sink: TestSink,
    ) -> Result<()> {
        let refits = self.refits(batch, units)?;
        let (mut found, mut waiting) = (self.by_series(inverse, &refits)?, Vec::new());
        for (k, found) in found.iter_mut().enumerate() {
            if let Some(Found::Unsettled(solved)) = found {
                waiting.push((batch.only(k), solved.take()));
            }
        }
        self.waiting().append(&mut waiting);
        let results = refits.results(|k| match &found[k] {
            Some(Found::Variances(variances)) => Some(variances),
            _ => None,
        });
        sink(&batch.units, results);
        Ok(())
    }

    fn waiting(&self) -> MutexGuard<'_, Vec<Waiting>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reports again the units that the series left without good solutions. They share their
    /// passes.
    fn refine(&self, downdated: &Downdated, units: &Units, sink: TestSink) -> Result<()> {
        let waiting = std::mem::take(&mut *self.waiting()).into_iter();
        let is_rough = |solved: &Solved| solved.error > SOLUTION_TOLERANCE;
        let (mut unsolved, solved): (Vec<_>, _) =
            waiting.partition(|(_, solved)| solved.as_ref().map_or(true, is_rough));
        *self.waiting() = solved;
        unsolved.sort_by_key(|(batch, _)| batch.units[0]);
        let control = self.fit.model().control;
        control.allow(unsolved.len(), downdated.work)?;
        let report = |group: &&[Waiting]| {
            let mut batch = Batch::default();
            group.iter().for_each(|(unit, _)| batch.push_from(unit, 0));
            self.report_by(Some(downdated), &batch, units, sink)
        };
        map_each(control, &unsolved.chunks(TOGETHER).collect::<Vec<_>>(), report).map(drop)
    }

    /// Gives `sink` the tests of the units that are waiting, unless their passes are not allowed.
    pub fn finish(&self, units: &Units, sink: TestSink) -> Result<()> {
        if let Some(downdated) = self.downdated.as_ref().filter(|_| self.has_series()) {
            self.refine(downdated, units, sink)?;
        }
        let waiting = std::mem::take(&mut *self.waiting());
        let (model, count) = (self.fit.model(), waiting.len());
        let narrow = waiting.iter().filter(|(_, solved)| solved.is_some()).count();
        let work = self.variance.work(model) * (count - narrow) as f64
            + self.sandwich.as_ref().map_or(Work::NONE, SandwichSeries::pass_work) * narrow as f64;
        model.control.allow(count, work * (count.max(1) as f64).recip())?;
        self.passes.fetch_add(count, Relaxed);
        let finish = |(batch, solved): &Waiting| {
            let refit = self.refits(batch, units)?;
            let variances = self.by_passes(&refit, solved.clone())?;
            sink(&batch.units, refit.results(|_| variances.as_deref()));
            Ok(())
        };
        map_each(model.control, &waiting, finish).map(drop)
    }

    fn refits<'b>(&'b self, batch: &'b Batch, units: &'b Units) -> Result<Refits<'b>> {
        let (fit, p, count) = (self.fit, self.fit.dimension(), self.targets.count());
        let gone = batch.gone(units);
        let (changes, mut statuses) = batch.target_outcomes(self.targets, &gone)?;
        let has_maximum = fit.health().maximum == Status::Ok;
        let wanted =
            |k: usize| has_maximum && changes[k * count..][..count].iter().any(|x| x.is_finite());
        let points: Vec<f64> = batch.changes.iter().map(|change| -change).collect();
        let all = Rows::new(&points, p);
        let (mut kept, mut dfs, mut factors, mut scales) = (vec![], vec![], vec![], vec![]);
        for (k, unit) in batch.units.iter().enumerate() {
            let (rows, lost) = (units.rows(unit), batch.lost.get(&k));
            let aliased = lost.map_or(0, Lost::aliased);
            let aliased =
                if self.variance.needs_rank() { fit.aliased_without(rows, aliased)? } else { 0 };
            let coefficients = fit.coefficients() - aliased;
            let reduced = Reduced { rows, point: all.row(k), lost, coefficients };
            // A separated row adds nothing to the limiting model, but is no less a part of the
            // data.
            if batch.results[k].status == Status::Uninformative
                && rows.iter().any(|&row| fit.counted(row))
            {
                let own = statuses[k * count..][..count].iter_mut();
                own.filter(|status| **status == Status::Uninformative)
                    .for_each(|x| *x = Status::Ok);
            }
            let fall = batch.results[k].fall.chisq;
            let chisq = match self.variance.dispersion {
                None if fall < GROSS * self.chisq => self.chisq - fall,
                None if wanted(k) => reduced.totals(fit.model())?.chisq,
                _ => self.chisq,
            };
            let residual_df = self.variance.df(fit, reduced);
            dfs.push(self.variance.test_df(rows, residual_df));
            factors.push(self.variance.factor(chisq, residual_df));
            scales.push(
                fit.model().scale.residual
                    * if chisq < self.chisq { (chisq / self.chisq).max(1e-16).sqrt() } else { 1.0 },
            );
            kept.push(wanted(k).then_some(coefficients));
        }
        Ok(Refits {
            batch,
            units,
            outcomes: (changes, statuses),
            coefficients: kept,
            dfs,
            factors,
            gradients: self.targets.gradients(),
            moved_gradients: self.targets.gradients_at(all, &gone, &scales)?,
            points,
        })
    }
}
