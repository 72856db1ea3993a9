//! What new weights do to a deletion that was made with the old ones, without a pass for each unit.
//!
//! The result of all the data is a quadratic in the first stage's parameters, and a unit's own
//! influence is linear in them. See "Two stages" in docs/mathematics.md.

use super::propensity::FirstStage;
use super::stages::{held_influences, unit_sums, Stages};
use crate::deletion::deleter::{tests_without, TestResult};
use crate::deletion::Deletion;
use crate::error::Result;
use crate::fit::lost::generic_direction;
use crate::kernel::probe::{axis, greatest, Prober, ALLOWANCE};
use crate::kernel::{cut, largest, map_batches, map_each, norm, Matrix, Rows, Vector, PARTS};
use crate::series::covering_radius;
use crate::status::Status;
use crate::units::Units;

/// The step for differences, as a fraction of the radius.
const STEP: f64 = 0.003;
/// The probes in random directions, and those towards the units that move the weights most.
const PROBES: usize = 2;

/// About how many new fits the series takes, with this many parameters in the first stage.
pub fn series_fits(dimension: usize) -> usize {
    dimension + 4 * PROBES + 1
}

/// A unit's tests by the series.
pub struct Forecast {
    pub results: Vec<TestResult>,
    /// The errors to be expected: in an estimate, in standard errors; and in a standard error,
    /// relative to it.
    pub doubts: [f64; 2],
    /// About how much the logarithms of the weights change.
    pub movement: f64,
    /// The parts of the two results that new weights may change in ways that the series leaves out.
    exposed: [f64; 2],
}

/// The fit of all the data under some weights.
struct Snapshot {
    estimates: Vec<f64>,
    log_errors: Vec<f64>,
    /// The derivatives of the estimates in the first stage's parameters, by columns.
    gradients: Matrix,
    /// Each row's influence, over the factor on its weight; and what each unit's rows add to an
    /// average.
    influences: Vec<f64>,
    averaged: Vec<f64>,
}

impl Snapshot {
    fn new(stages: &Stages, point: Vector, units: &Units) -> Result<Self> {
        let stage = FirstStage { point: point.data.into(), ..FirstStage::default() };
        let (weights, count) = (stages.propensity.weights(&stage), stages.count());
        let factors = stages.factors(&weights, &[]);
        stages.reweighted(&factors, |deleter, test| {
            let mut influences = held_influences(deleter.fit(), test.targets)?;
            let rows = Rows::new(&influences, count);
            let gradients = stages.propensity.gradients(&stage.point, &weights, rows);
            for (own, factor) in influences.chunks_exact_mut(count).zip(&factors) {
                own.iter_mut().for_each(|x| *x /= factor);
            }
            let full =
                tests_without(&[], |unit, sink| deleter.tests(unit, stages.tolerance, test, sink))?;
            Ok(Self {
                estimates: test.targets.estimates(),
                log_errors: full.iter().map(|result| result.std_error.ln()).collect(),
                gradients,
                influences,
                averaged: test.targets.averaged_changes(units),
            })
        })
    }
}

/// The series, for one set of units.
pub struct WeightSeries<'a> {
    stages: &'a Stages<'a>,
    units: &'a Units,
    firsts: &'a [FirstStage],
    centre: Snapshot,
    /// The derivatives of the estimates and of the logarithms of their standard errors, by columns,
    /// and the second derivatives of each estimate.
    slopes: [Matrix; 2],
    hessians: Vec<Matrix>,
    /// For each unit and target, the change in its influence that does not come from its own
    /// weights.
    drifts: Vec<f64>,
    radius: f64,
    /// What is left out of the two at the radius, as [`Forecast::doubts`].
    remainders: [f64; 2],
    typical_move: f64,
}

/// The differences along some axes.
struct Differences {
    columns: Vec<([Vec<f64>; 2], Matrix)>,
    drifts: Vec<f64>,
}

fn differences(above: &[f64], below: &[f64], step: f64) -> Vec<f64> {
    above.iter().zip(below).map(|(above, below)| (above - below) / step).collect()
}

impl<'a> WeightSeries<'a> {
    /// Given the first stage without each unit. `None` if no unit moves it.
    pub fn new(
        stages: &'a Stages<'a>,
        units: &'a Units,
        firsts: &'a [FirstStage],
    ) -> Result<Option<Self>> {
        let length = |first: &FirstStage| if is_plain(first) { norm(&first.point) } else { 0.0 };
        let lengths: Vec<f64> = firsts.iter().map(length).collect();
        let Some(radius) = covering_radius(&lengths) else { return Ok(None) };
        let (q, count) = (stages.propensity.dimension(), stages.count());
        let mut series = Self {
            stages,
            units,
            firsts,
            centre: Snapshot::new(stages, Vector::zeros(q), units)?,
            slopes: [0, 1].map(|_| Matrix::zeros(q, count)),
            hessians: vec![Matrix::zeros(q, q); count],
            drifts: vec![0.0; units.count() * count],
            radius,
            remainders: [f64::INFINITY; 2],
            typical_move: stages.propensity.typical_move()?,
        };
        series.differentiate()?;
        let inside: Vec<f64> = lengths.iter().map(|&x| if x <= radius { x } else { 0.0 }).collect();
        let furthest = largest(&inside, PROBES).into_iter().filter(|&unit| inside[unit] > 0.0);
        let along = furthest.map(|unit| Vector::from_column_slice(&firsts[unit].point));
        let errors = |directions: &[Vector]| Ok(vec![series.errors_at(&directions[0] * radius)?]);
        let errors = Prober::along(q, PROBES, along).worst(stages.control(), 1, errors)?;
        Ok(Some(Self { remainders: errors.map(|error| ALLOWANCE * error), ..series }))
    }

    fn differences_along(&self, axes: std::ops::Range<usize>) -> Result<Differences> {
        let (Self { stages, units, centre: below, .. }, step) = (self, STEP * self.radius);
        let (q, count) = (stages.propensity.dimension(), stages.count());
        let mut found = Differences { columns: Vec::new(), drifts: vec![0.0; self.drifts.len()] };
        for j in axes {
            let above = Snapshot::new(stages, axis(q, j) * step, units)?;
            let of_rows = differences(&above.influences, &below.influences, step);
            let of_units = unit_sums(units, Rows::new(&of_rows, count));
            let averaged = differences(&above.averaged, &below.averaged, step);
            for (entry, drift) in found.drifts.iter_mut().enumerate() {
                let slope = of_units[entry] + averaged.get(entry).unwrap_or(&0.0);
                *drift += slope * self.firsts[entry / count].point[j];
            }
            let slopes = [
                differences(&above.estimates, &below.estimates, step),
                differences(&above.log_errors, &below.log_errors, step),
            ];
            found.columns.push((slopes, (above.gradients - &below.gradients) / step));
        }
        Ok(found)
    }

    fn differentiate(&mut self) -> Result<()> {
        let q = self.stages.propensity.dimension();
        let spans: Vec<_> = cut(0..q, q.div_ceil(PARTS)).collect();
        let along = |span: &std::ops::Range<usize>| self.differences_along(span.clone());
        let parts = map_each(self.stages.control(), &spans, along)?;
        for (j, (slopes, bends)) in parts.iter().flat_map(|part| &part.columns).enumerate() {
            for (target, hessian) in self.hessians.iter_mut().enumerate() {
                (0..2).for_each(|k| self.slopes[k][(j, target)] = slopes[k][target]);
                hessian.set_column(j, &bends.column(target));
                // A difference on one side holds half a step of the second derivative.
                self.slopes[0][(j, target)] -= 0.5 * STEP * self.radius * hessian[(j, j)];
            }
        }
        for part in parts {
            self.drifts.iter_mut().zip(part.drifts).for_each(|(sum, drift)| *sum += drift);
        }
        Ok(())
    }

    /// The rise in a target's estimate from all the data, and in the logarithm of its standard
    /// error.
    fn rises(&self, target: usize, point: &Vector) -> [f64; 2] {
        let [estimate, log_error] = [0, 1].map(|k| self.slopes[k].column(target).dot(point));
        [estimate + 0.5 * point.dot(&(&self.hessians[target] * point)), log_error]
    }

    /// The targets that have a result in the fit of all the data.
    fn followed(&self) -> impl Iterator<Item = usize> + '_ {
        let statuses = self.stages.test.targets.statuses();
        (0..statuses.len()).filter(|&target| statuses[target] == Status::Ok)
    }

    fn errors_at(&self, point: Vector) -> Result<[f64; 2]> {
        let truth = Snapshot::new(self.stages, point.clone(), &Units::Rows(0))?;
        let errors = |target: usize| {
            let [estimate, log_error] = self.rises(target, &point);
            let (before, log_before) =
                (self.centre.estimates[target], self.centre.log_errors[target]);
            [
                (truth.estimates[target] - before - estimate) / log_before.exp(),
                truth.log_errors[target] - log_before - log_error,
            ]
        };
        Ok([0, 1].map(|k| greatest(self.followed().map(|target| errors(target)[k].abs()))))
    }

    /// For each unit and target, the exact change less its influence, under other weights.
    fn curved_elsewhere(&self) -> Result<Vec<Vec<f64>>> {
        let (stages, units, q) = (self.stages, self.units, self.stages.propensity.dimension());
        let point = generic_direction(&Matrix::identity(q, q)) * self.radius;
        let stage = FirstStage { point: point.data.into(), ..FirstStage::default() };
        let (factors, count) =
            (stages.factors(&stages.propensity.weights(&stage), &[]), stages.count());
        stages.reweighted(&factors, |deleter, test| {
            let targets =
                test.targets.of(deleter.fit())?.prepared(units.count(), stages.tolerance)?;
            let influences = held_influences(deleter.fit(), &targets)?;
            let mut influences = unit_sums(units, Rows::new(&influences, count));
            influences
                .iter_mut()
                .zip(targets.averaged_changes(units))
                .for_each(|(sum, x)| *sum += x);
            Deletion::Exact(deleter, stages.tolerance).collect(units, |batch| {
                stages.control().check()?;
                let changes = batch.target_changes(&targets, &batch.gone(units))?.0;
                let curved = |(unit, changes): (&usize, &[f64])| {
                    differences(changes, &influences[unit * count..], 1.0)
                };
                Ok(batch.units.iter().zip(changes.chunks_exact(count)).map(curved).collect())
            })
        })
    }

    /// From a unit's results with the weights `held`, and what is curved in them `elsewhere`.
    fn forecast(&self, unit: usize, held: &[TestResult], elsewhere: &[f64]) -> Option<Forecast> {
        let (first, rows, count) = (&self.firsts[unit], self.units.rows(&unit), held.len());
        let share = norm(&first.point) / self.radius;
        if !is_plain(first) || share > 1.0 {
            return None;
        }
        let weights = self.stages.propensity.weights_of(rows, &first.point);
        let rises: Vec<f64> = rows
            .iter()
            .zip(weights)
            .map(|(&row, new)| new / self.stages.weights[row] - 1.0)
            .collect();
        let movement =
            greatest(rises.iter().map(|x| x.abs())) + self.typical_move * norm(&first.point);
        let (mut results, point) = (held.to_vec(), Vector::from_column_slice(&first.point));
        let mut exposed = [0.0; 2];
        for target in self.followed() {
            let (result, entry) = (&mut results[target], unit * count + target);
            let own = || rows.iter().map(|row| self.centre.influences[row * count + target]);
            let influence = own().sum::<f64>() + self.centre.averaged.get(entry).unwrap_or(&0.0);
            let log_full = self.centre.log_errors[target];
            let [curved, drift, size] = [result.change - influence, self.drifts[entry], influence]
                .map(|x| x.abs() / log_full.exp());
            let spread = (result.std_error.ln() - log_full).abs() + size * size;
            // What is curved may be small by chance, although its slope is not.
            let bend = (elsewhere[target] - (result.change - influence)).abs() / log_full.exp();
            let curved = greatest([curved, bend / (self.typical_move * self.radius)].into_iter());
            let doubts = [curved + drift, spread + curved];
            exposed = [0, 1].map(|k| greatest([exposed[k], doubts[k]].into_iter()));
            let [estimate, log_error] = self.rises(target, &point);
            result.change += own().zip(&rises).map(|(a, b)| a * b).sum::<f64>();
            result.change += self.drifts[entry] - estimate;
            result.std_error *= log_error.exp();
            if result.status == Status::Uninformative && result.change != 0.0 {
                result.status = Status::Ok;
            }
        }
        let doubts = [0, 1].map(|k| self.remainders[k] * share.powi(3 - k as i32));
        Some(Forecast { results, doubts, movement, exposed })
    }

    /// Each unit's forecast, from the results of them all with the weights `held`.
    pub fn forecasts(&self, held: &[Vec<TestResult>]) -> Result<Vec<Option<Forecast>>> {
        let elsewhere = self.curved_elsewhere()?;
        let some = |batch: &[usize]| -> Result<Vec<_>> {
            Ok(batch
                .iter()
                .map(|&unit| self.forecast(unit, &held[unit], &elsewhere[unit]))
                .collect())
        };
        let batches = map_batches(self.stages.control(), held.len(), some)?;
        let mut forecasts: Vec<_> = batches.into_iter().flatten().collect();
        for k in 0..2 {
            // A usual part is added, since the slope was seen along only one direction.
            let mut parts: Vec<f64> = forecasts.iter().flatten().map(|x| x.exposed[k]).collect();
            parts.sort_unstable_by(f64::total_cmp);
            let median = parts.get(parts.len() / 2).copied().unwrap_or(0.0);
            for Forecast { doubts, movement, exposed, .. } in forecasts.iter_mut().flatten() {
                doubts[k] += ALLOWANCE * *movement * (exposed[k] + median);
            }
        }
        Ok(forecasts)
    }
}

/// Whether the first stage has an estimate of everything.
fn is_plain(first: &FirstStage) -> bool {
    first.lost.is_none() && first.failure.is_none()
}
