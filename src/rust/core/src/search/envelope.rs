//! A reference band for a diagnostic, by simulation from the fitted model (Atkinson, 1981).

use rand::SeedableRng;
use rand_pcg::Pcg64;

use super::draws::{seeds, NO_DISTRIBUTION};
use super::refit::Refit;
use crate::deletion::influence::Measure;
use crate::deletion::linearization::Workspace;
use crate::deletion::results::UnitResult;
use crate::error::{check_values, Error, Result};
use crate::fit::focus::Focus;
use crate::fit::lost::is_estimable;
use crate::fit::targets::Targets;
use crate::fit::{Converged, Fit};
use crate::interface::Model;
use crate::kernel::{dot, falling_order, map_batches, map_each, Rows, Vector};
use crate::status::Status;
use crate::table::Table;
use crate::units::Units;

/// The columns that [`envelope`] fills.
pub const COLUMNS: [&str; 4] = ["observed", "lower", "upper", "p_value"];

/// The relative error allowed in a refit. Values within ten times this of each other are tied.
const TOLERANCE: f64 = 1e-5;

/// The fraction of the most influential units that the check of the model as a whole leaves out, so
/// that a few outliers cannot fail it.
const TRIMMED: f64 = 0.05;

/// What the simulations say as a whole.
pub struct EnvelopeSummary {
    /// The number that gave no estimate.
    pub failures: usize,
    /// The chance, under the model, that the bulk of the units is as influential as it is.
    pub bulk_p_value: f64,
}

/// What one data set gives.
struct Draw {
    /// The measures, falling.
    measures: Vec<f64>,
    bulk: f64,
}

/// The sum of the squared scores, without the largest few.
///
/// The scores sum to zero, so an outlier pushes all the others the opposite way. That is taken out.
fn bulk(mut squares: Vec<f64>) -> f64 {
    let count = squares.len();
    let kept = count - (TRIMMED * count as f64).ceil() as usize;
    if kept < 2 {
        return f64::NAN;
    }
    let largest = squares.iter().copied().fold(0.0, f64::max);
    let sum: f64 = squares.select_nth_unstable_by(kept, f64::total_cmp).0.iter().sum();
    (sum - largest * kept as f64 / ((count - 1) as f64).powi(2)).max(0.0)
}

fn squared_score(workspace: &Workspace) -> f64 {
    dot(&workspace.contribution.score, &workspace.contribution.score)
}

/// The fraction of the data sets, the observed one included, whose statistic is at least `value`.
fn p_value(draws: &[Draw], value: f64, statistic: impl Fn(&Draw) -> f64) -> f64 {
    if value.is_nan() || draws.is_empty() {
        return f64::NAN;
    }
    let as_large = draws.iter().filter(|draw| statistic(draw) >= value * (1.0 - 10.0 * TOLERANCE));
    (as_large.count() + 1) as f64 / (draws.len() + 1) as f64
}

/// How to simulate.
pub struct Simulation<'a> {
    /// The one-step measure, whose sign is dropped.
    pub measure: Measure,
    /// If there are any, a change counts only in these targets.
    pub followed: Option<&'a Targets<'a>>,
    /// The number of data sets to draw.
    pub count: usize,
    /// The coverage of the band at each rank.
    pub level: f64,
    /// Each data set has a stream of its own from this seed, whichever thread draws it.
    pub seed: u64,
    /// The dispersion of the fit.
    pub dispersion: f64,
    /// The residual degrees of freedom, if each refit estimates the dispersion again.
    pub residual_df: Option<f64>,
}

/// A unit's result with the length of its `change` in the targets of `focus` alone.
fn focused(
    fit: &Fit,
    focus: &Focus,
    result: &UnitResult,
    change: &[f64],
    workspace: &Workspace,
) -> UnitResult {
    let estimable = |gradient: &Vector| {
        workspace.unidentified.as_ref().map_or(true, |lost| is_estimable(fit, gradient, lost))
    };
    let target_change = |gradient: Vector| {
        if estimable(&gradient) {
            dot(gradient.as_slice(), change)
        } else {
            f64::NAN
        }
    };
    let changes: Vec<f64> = focus
        .gradients()
        .column_iter()
        .map(|gradient| target_change(gradient.into_owned()))
        .collect();
    let distance = focus.length(&changes).powi(2);
    let kept = result.status == Status::NotIdentified && distance.is_finite();
    UnitResult { distance, status: if kept { Status::Ok } else { result.status }, ..*result }
}

impl Simulation<'_> {
    /// Each unit's status, measure and squared score, one step from `refit`.
    fn observe(
        &self,
        fit: &Fit,
        model: Model,
        refit: &Refit,
        units: &Units,
        dispersion: f64,
    ) -> Result<Vec<(Status, f64, f64)>> {
        let focus_on = |targets: &Targets| {
            let point = Rows::new(refit.point.as_slice(), refit.point.len());
            let moved = targets.gradients_at(point, &[], &[model.scale.residual])?;
            let gradients = moved.as_ref().map_or(targets.gradients(), |all| &all[0]);
            Ok(Focus::new(refit.whitener.tr_mul(gradients), None))
        };
        let focus: Option<Focus> = self.followed.map(focus_on).transpose()?;
        let p = focus.as_ref().map_or(fit.dimension(), Focus::rank);
        refit.one_step_all(fit, model, units, |result, change, workspace| {
            let narrowed =
                focus.as_ref().map(|focus| focused(fit, focus, result, change, workspace));
            let result = narrowed.as_ref().unwrap_or(result);
            (
                result.status,
                self.measure(result, dispersion, p),
                squared_score(workspace) / dispersion,
            )
        })
    }

    /// The measure with its own fit's dispersion taken out, and the observed fit's put back in.
    fn measure(&self, result: &UnitResult, dispersion: f64, p: usize) -> f64 {
        let ratio = self.dispersion / dispersion;
        let scale = match self.measure {
            Measure::Pearson | Measure::Deviance => ratio.sqrt(),
            Measure::Chisq | Measure::DeltaDeviance | Measure::DeltaChisq => ratio,
            _ => 1.0,
        };
        scale * self.measure.of(result, dispersion, p).abs()
    }

    /// One new data set, seen through the `ranked` units. `None` if it has no estimate.
    fn draw(
        &self,
        fit: &Fit,
        full: &Refit,
        units: &Units,
        ranked: &[usize],
        seed: u64,
    ) -> Result<Option<Draw>> {
        let values =
            fit.model().equations.fitted_values().ok_or(Error::Undefined(NO_DISTRIBUTION))?;
        let drawn = values.simulate(&[], self.dispersion, &mut Pcg64::seed_from_u64(seed))?;
        let model = Model { equations: &*drawn, ..fit.model() };
        let Some(refit) = full.moved(model, &[])? else { return Ok(None) };
        let dispersion = self.residual_df.map_or(self.dispersion, |df| refit.totals.chisq / df);
        let found = self.observe(fit, model, &refit, units, dispersion)?;
        let (mut measures, squares): (Vec<f64>, _) =
            ranked.iter().map(|&unit| (found[unit].1, found[unit].2)).unzip();
        // Numbers that are not negative sort as their bits do, and that is quicker.
        measures.sort_unstable_by_key(|x| !x.to_bits());
        Ok(measures.iter().all(|x| !x.is_nan()).then(|| Draw { measures, bulk: bulk(squares) }))
    }
}

/// Fills in each unit's measure, the band for its rank, and its p-value against the simulated
/// maxima.
pub fn envelope(
    fit: &Converged,
    units: &Units,
    simulation: &Simulation,
    table: &Table,
) -> Result<EnvelopeSummary> {
    let model = fit.model();
    if let Some(targets) = simulation.followed {
        Focus::of(targets, &(0..targets.count()).collect::<Vec<_>>())?;
    }
    table.expect_shape(units.count(), 4)?;
    check_values("the level", &[simulation.level], 1, |level| 0.0 < level && level < 1.0)?;
    let full = Refit::full(fit, TOLERANCE)?;
    let observed = simulation.observe(fit, model, &full, units, simulation.dispersion)?;
    let usable = |&(status, value, _): &(Status, f64, f64)| {
        if status == Status::Ok {
            value
        } else {
            f64::NAN
        }
    };
    let ranked = falling_order(&observed.iter().map(usable).collect::<Vec<_>>());

    let seeds = seeds(simulation.seed, simulation.count);
    let draws =
        map_each(model.control, &seeds, |&seed| simulation.draw(fit, &full, units, &ranked, seed))?;
    let draws: Vec<Draw> = draws.into_iter().flatten().collect();

    let mut rank_of = vec![None; units.count()];
    ranked.iter().enumerate().for_each(|(rank, &unit)| rank_of[unit] = Some(rank));
    // The k-th of m draws is below a fresh one with chance 1 - k / (m + 1).
    let outside =
        ((0.5 * (1.0 - simulation.level) * (draws.len() + 1) as f64 + 1e-9) as usize).max(1) - 1;
    let describe = |&unit: &usize| {
        let value = observed[unit].1;
        let Some(rank) = rank_of[unit].filter(|_| !draws.is_empty()) else {
            return [value, f64::NAN, f64::NAN, f64::NAN];
        };
        let mut at_rank: Vec<f64> = draws.iter().map(|draw| draw.measures[rank]).collect();
        let [lower, upper] = [outside, draws.len() - 1 - outside]
            .map(|k| *at_rank.select_nth_unstable_by(k, f64::total_cmp).1);
        [value, lower, upper, p_value(&draws, value, |draw| draw.measures[0])]
    };
    map_batches(model.control, units.count(), |batch| {
        let entries: Vec<[f64; 4]> = batch.iter().map(describe).collect();
        table.put(batch, |k| observed[batch[k]].0, |k, column| entries[k][column]);
        Ok(())
    })?;
    let observed_bulk = bulk(ranked.iter().map(|&unit| observed[unit].2).collect());
    Ok(EnvelopeSummary {
        failures: simulation.count - draws.len(),
        bulk_p_value: p_value(&draws, observed_bulk, |draw| draw.bulk),
    })
}
