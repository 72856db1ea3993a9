//! The variance that allows for both stages, without each unit and without a pass for each.
//!
//! It is the sum of the squares of the rows' influences. Second derivatives are symmetric, so one
//! change of all the weights shows what each unit does to the influences of the others.

use super::propensity::{Propensity, Weighting};
use super::series::Forecast;
use super::stages::{at_estimate, held_influences, squares, unit_sums, Stages};
use crate::error::{Error, Result};
use crate::inference::sandwich::Clusters;
use crate::kernel::probe::{greatest, ALLOWANCE};
use crate::kernel::{map_each, Control, Rows, Vector};
use crate::status::Status;
use crate::units::{Groups, Units};

/// The most that a difference changes any row's weight, as a fraction of it.
const STEP: f64 = 0.01;

/// Each row's influence on each target through both stages, when it counts this many `times`. The
/// influence is that of counting once more. Also gives the change in the coefficients.
fn influences(stages: &Stages, times: &[f64]) -> Result<(Vec<f64>, Vector)> {
    let (control, weighting) = (Control::default(), stages.propensity.weighting);
    let fit = stages.propensity.fit.reweighted(times, &control)?;
    let prior: Vec<f64> = weighting.prior.iter().zip(times).map(|(a, b)| a * b).collect();
    let propensity = Propensity::new(&fit, Weighting { prior: &prior, ..weighting })?;
    let stage = at_estimate(&propensity);
    let weights = propensity.weights(&stage);
    let factors: Vec<f64> =
        stages.factors(&weights, &[]).iter().zip(times).map(|(a, b)| a * b).collect();
    stages.reweighted(&factors, |deleter, test| {
        let mut influences = held_influences(deleter.fit(), test.targets)?;
        if !propensity.add_influences((&[], &stage), &weights, &mut influences)? {
            return Err(Error::NotAtMaximum);
        }
        for (own, times) in influences.chunks_exact_mut(stages.count()).zip(times) {
            own.iter_mut().for_each(|x| *x /= times);
        }
        Ok((influences, deleter.fit().moved().clone()))
    })
}

/// The series of one target's variance.
struct Series<'a> {
    stages: &'a Stages<'a>,
    target: usize,
    groups: &'a Groups,
    /// The influences of the rows and of the clusters.
    of_rows: Rows<'a>,
    of_clusters: Rows<'a>,
    /// The derivatives of each row's influence and of the coordinates, when every row's weight
    /// rises by the influence of its cluster.
    slopes: Vec<f64>,
    moves: Vector,
}

impl Series<'_> {
    fn differentiate(&mut self) -> Result<()> {
        let of_row =
            |row| self.groups.of(row).map_or(0.0, |k| self.of_clusters.row(k)[self.target]);
        let direction: Vec<f64> = (0..self.of_rows.count()).map(of_row).collect();
        let step = STEP / greatest(direction.iter().map(|x| x.abs()));
        let at = |step: f64| {
            influences(self.stages, &direction.iter().map(|x| 1.0 + step * x).collect::<Vec<_>>())
        };
        let (above, below) = (at(step)?, at(-step)?);
        let own = above.0.iter().zip(below.0).skip(self.target).step_by(self.of_rows.width());
        self.slopes = own.map(|(above, below)| (above - below) / (2.0 * step)).collect();
        self.moves = self.stages.outcome.root() * (above.1 - below.1) / (2.0 * step);
        Ok(())
    }

    /// The change in the variance without some `rows`: from their own terms, and from the others'.
    fn changes(&self, rows: &[usize]) -> Result<[f64; 2]> {
        let mut members: Vec<(usize, f64)> = rows
            .iter()
            .filter_map(|&row| Some((self.groups.of(row)?, self.of_rows.row(row)[self.target])))
            .collect();
        members.sort_by_key(|member| member.0);
        let own = members.chunk_by(|a, b| a.0 == b.0).map(|run| {
            let gone: f64 = run.iter().map(|member| member.1).sum();
            gone * (gone - 2.0 * self.of_clusters.row(run[0].0)[self.target])
        });
        let mut others = -2.0 * rows.iter().map(|&row| self.slopes[row]).sum::<f64>();
        let (targets, origin) = (self.stages.test.targets, vec![0.0; self.moves.len()]);
        if targets.has_averages() {
            let scale = [self.stages.outcome.model().scale.residual];
            for moved in targets
                .gradients_at(Rows::new(&origin, origin.len()), &[rows], &scale)?
                .iter()
                .flatten()
            {
                let change = moved.column(self.target) - targets.gradients().column(self.target);
                others += 2.0 * change.dot(&self.moves);
            }
        }
        Ok([own.sum(), others])
    }
}

/// Gives the `forecasts` for these `units` their stacked standard errors.
pub fn restack(
    stages: &Stages,
    clusters: &Clusters,
    units: &Units,
    forecasts: &mut [Option<Forecast>],
) -> Result<()> {
    let (n, count) = (stages.outcome.rows(), stages.count());
    let of_rows = influences(stages, &vec![1.0; n])?.0;
    let of_rows = Rows::new(&of_rows, count);
    let (of_clusters, groups) =
        (unit_sums(&clusters.units, of_rows), &Groups::new(&clusters.units, n));
    let of_clusters = Rows::new(&of_clusters, count);
    let (variances, statuses) = (squares(of_clusters), stages.test.targets.statuses());
    let followed: Vec<usize> =
        (0..count).filter(|&target| statuses[target] == Status::Ok).collect();
    let changes = map_each(stages.control(), &followed, |&target| {
        let (slopes, moves) = (Vec::new(), Vector::zeros(0));
        let mut series = Series { stages, target, groups, of_rows, of_clusters, slopes, moves };
        series.differentiate()?;
        (0..units.count()).map(|unit| series.changes(units.rows(&unit))).collect::<Result<Vec<_>>>()
    })?;
    for (unit, forecast) in forecasts.iter_mut().enumerate() {
        let Some(Forecast { results, doubts, movement, .. }) = forecast else { continue };
        let doubt = |(&target, changes): (&usize, &Vec<[f64; 2]>)| {
            let ([own, others], variance) = (changes[unit], variances[target]);
            results[target].std_error = (variance + own + others).sqrt();
            let size = (own.abs() + others.abs()) / variance;
            ALLOWANCE * size * (size + *movement)
        };
        doubts[1] = greatest(followed.iter().zip(&changes).map(doubt));
    }
    Ok(())
}
