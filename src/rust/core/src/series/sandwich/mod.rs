//! The robust variance of each target at each reduced estimate, without a pass over the data.
//!
//! It is a sum over clusters of `(y'u)^2`, where `y` is the inverse information times the target's
//! gradient and `u` is a cluster's score. `clusters` has that sum for all the data, and `own` takes
//! a unit out of it. See "Robust variances" in docs/mathematics.md.

mod bounded;
mod clusters;
mod leverage;
mod measured;
mod own;
mod pass;
mod rows;
mod source;

use self::bounded::Bounded;
use self::clusters::{ClusterSeries, Clustering, Estimate, Move};
use self::leverage::{leverage_factor, Leverages, Shifted};
use self::measured::MeasuredSource;
use self::own::{touched, Term};
use self::pass::NarrowPass;
use self::rows::RowSource;
use self::source::{Displaced, LocalScores, ScoreSource};
use super::approximation::{InverseInformation, Solved, VarianceQuery};
use super::measured_cubic::valid_radius;
use crate::error::Result;
use crate::inference::sandwich::{Correction, Sandwich};
use crate::inference::variance::Reduced;
use crate::interface::Model;
use crate::kernel::{norm, Matrix, Rows, Work};

/// The series takes about as much work as the passes of this many units, and of this many more for
/// each coefficient if it is measured.
const FEW_UNITS: usize = 100;
const MEASURING: usize = 3;
/// Passes that take less work than this in all are kept, since they have more digits.
const QUICK: Work = Work(3e7);
/// The most numbers in all its forms.
const LARGEST: usize = 60_000_000;
/// In a narrow pass, an error in a solution is taken to matter this much more than at the estimate.
const SENSITIVE: f64 = 2.0;

/// The data without one unit, whose information has been solved for.
pub struct Deleted<'a> {
    pub reduced: Reduced<'a>,
    pub query: VarianceQuery<'a>,
    pub solved: Solved,
}

pub struct SandwichSeries<'a> {
    model: Model<'a>,
    correction: Correction,
    clusterings: Vec<Clustering<'a>>,
    /// Each target's solution `g` at the estimate.
    directions: Vec<f64>,
    source: Box<dyn ScoreSource + 'a>,
    /// For each target, the series of each clustering.
    series: Vec<Vec<ClusterSeries>>,
    leverages: Option<Leverages>,
}

/// One target after each of some deletions, before the units' own rows are taken out.
struct Evaluated {
    /// Each `d` and `t`.
    steps: Vec<f64>,
    /// For each clustering, an estimate for each unit.
    estimates: Vec<Vec<Estimate>>,
    /// The change in each sum through the leverages.
    leverages: Vec<Bounded>,
}

impl Deleted<'_> {
    fn solutions(&self) -> Rows<'_> {
        Rows::new(&self.solved.solutions, self.reduced.point.len())
    }

    /// The move of one target, whose `d` and `t` are the `step`.
    fn moved<'s>(&self, target: usize, step: &'s [f64]) -> Move<'s> {
        let (d, t) = step.split_at(step.len() / 2);
        let error = self.solved.error * norm(self.solutions().row(target));
        Move { step, lengths: [norm(d), norm(t)], error }
    }
}

impl<'a> SandwichSeries<'a> {
    /// Whether there is one that is worth building, for these numbers of `targets` and `units`.
    pub fn serves(model: Model, sandwich: &Sandwich, targets: usize, units: usize) -> bool {
        let p = model.dimension();
        let least = match (model.equations.row_slopes(), model.equations.parts()) {
            (Some(_), _) => FEW_UNITS,
            _ if matches!(sandwich.correction, Correction::Leverage(_)) => return false,
            (None, Some(_)) => FEW_UNITS + MEASURING * p,
            (None, None) => return false,
        };
        units > least
            && model.information_work() * units as f64 > QUICK
            && (1..=LARGEST / (6 * p * p)).contains(&(targets * sandwich.clusterings.len()))
    }

    /// The series for targets with these `gradients`, and units that move the estimate by at most
    /// this `radius`.
    pub fn new(
        model: Model<'a>,
        sandwich: &'a Sandwich,
        information: &dyn InverseInformation,
        gradients: &Matrix,
        radius: f64,
    ) -> Result<Option<Self>> {
        let (n, p, correction) = (model.rows(), model.dimension(), sandwich.correction);
        let clusterings = sandwich.clusterings.iter().map(|clusters| Clustering::new(clusters, n));
        let gradients = Rows::new(gradients.as_slice(), p);
        let query = VarianceQuery { rows: &[], lost: None, gradients, leverage: 0.0, own: None };
        let solved = information.solve(&[query], Rows::new(&vec![0.0; p], p))?.remove(0);
        let (Some(mut clusterings), Some(Solved { solutions, .. })) =
            (clusterings.collect::<Option<Vec<_>>>(), solved)
        else {
            return Ok(None);
        };
        let (directions, mut leverages) = (Rows::new(&solutions, p), None);
        let mut source: Box<dyn ScoreSource> = if let Some(rows) = model.equations.row_slopes() {
            let radius = if model.properties().linear_score { f64::MAX.sqrt() } else { radius };
            let source = RowSource::new(model, rows, radius)?;
            if let Correction::Leverage(power) = correction {
                let found = Leverages::new(&source, power, directions)?;
                clusterings[0].reweigh(|row| leverage_factor(found.values[row], power));
                leverages = Some(found);
            }
            Box::new(source)
        } else {
            let measured = model.equations.parts().zip(valid_radius(model, radius)?);
            let Some((parts, radius)) = measured else { return Ok(None) };
            Box::new(MeasuredSource::new(model, parts, radius))
        };
        let series = source.expand(&clusterings, directions)?;
        let directions = solutions;
        Ok(Some(Self { model, correction, clusterings, directions, source, series, leverages }))
    }

    fn direction(&self, target: usize) -> &[f64] {
        Rows::new(&self.directions, self.model.dimension()).row(target)
    }

    /// The signed correction of each clustering, for the data that are `reduced`.
    fn factors(&self, reduced: Reduced) -> Vec<f64> {
        let factor = |clustering: &Clustering| {
            let (clusters, rows) = clustering.groups.without(reduced.rows);
            clustering.sign * self.correction.factor(clusters, rows, reduced.coefficients)
        };
        self.clusterings.iter().map(factor).collect()
    }

    fn evaluate(
        &self,
        target: usize,
        units: &[Deleted],
        points: Rows,
        depths: &[f64],
    ) -> Evaluated {
        let (p, direction) = (points.width(), self.direction(target));
        let mut steps = Vec::with_capacity(2 * p * units.len());
        for unit in units {
            steps.extend(unit.solutions().row(target).iter().zip(direction).map(|(y, g)| y - g));
            steps.extend_from_slice(unit.reduced.point);
        }
        let rows = Rows::new(&steps, 2 * p);
        let moves: Vec<Move> =
            units.iter().zip(rows.iter()).map(|(unit, step)| unit.moved(target, step)).collect();
        let estimates = |series: &ClusterSeries| series.estimates(direction, &moves, rows, points);
        let estimates: Vec<Vec<Estimate>> = self.series[target].iter().map(estimates).collect();
        let shifted = |k: usize| Shifted {
            rows: units[k].query.rows,
            solution: units[k].solutions().row(target),
            variance: units[k].solved.variances[target],
            depth: depths[k],
            shift: estimates[0][k].shift,
        };
        let leverages = match &self.leverages {
            Some(all) => all.changes(target, (0..units.len()).map(shifted).collect(), points),
            None => vec![Bounded::default(); units.len()],
        };
        Evaluated { steps, estimates, leverages }
    }

    /// Each target after each of some deletions, and the depth of each in the region.
    fn evaluate_all(&self, units: &[Deleted]) -> (Vec<Evaluated>, Vec<f64>) {
        let points: Vec<f64> = units.iter().flat_map(|unit| unit.reduced.point).copied().collect();
        let points = Rows::new(&points, self.model.dimension());
        let depths = self.source.region().depths(points);
        let targets = (0..self.series.len()).map(|k| self.evaluate(k, units, points, &depths));
        (targets.collect(), depths)
    }

    /// The variances without the `k`th of the units that were `evaluated`.
    fn without(
        &self,
        unit: &Deleted,
        k: usize,
        evaluated: &[Evaluated],
    ) -> Result<Option<Vec<f64>>> {
        let (point, factors) = (unit.reduced.point, self.factors(unit.reduced));
        let step = |target: usize| Rows::new(&evaluated[target].steps, 2 * point.len()).row(k);
        let moves: Vec<Move> = (0..evaluated.len()).map(|j| unit.moved(j, step(j))).collect();
        let mut variances = None;
        let mut account = |local: LocalScores| {
            let mut sums: Vec<Bounded> = evaluated.iter().map(|x| x.leverages[k]).collect();
            for (way, (clustering, factor)) in self.clusterings.iter().zip(&factors).enumerate() {
                let touched = touched(clustering, &local, moves.len())?;
                for (target, (total, &moved)) in sums.iter_mut().zip(&moves).enumerate() {
                    let (series, direction) = (&self.series[target][way], self.direction(target));
                    let estimate = evaluated[target].estimates[way][k];
                    let term = Term { clustering, series, target, direction, moved, estimate };
                    *total = *total + term.without(&local, &touched) * *factor;
                }
            }
            // A gradient that is 0 or undefined gives the same of any variance.
            let judge = |(sum, &plain): (Bounded, &f64)| match plain > 0.0 {
                true => sum.if_accurate(),
                false => Some(plain),
            };
            variances = sums.into_iter().zip(&unit.solved.variances).map(judge).collect();
            Ok(variances.is_some())
        };
        let (rows, solutions) = (unit.query.rows, unit.solutions());
        self.source
            .account_for(Displaced { rows, point, solutions, moves: &moves }, &mut account)?;
        Ok(variances)
    }

    /// The variances without each of some `units`, or `None` where any may not be accurate enough.
    pub fn variances(&self, units: &[Deleted]) -> Result<Vec<Option<Vec<f64>>>> {
        let (evaluated, depths) = self.evaluate_all(units);
        let without = |(k, unit): (usize, &Deleted)| match depths[k] <= 1.0 {
            true => self.without(unit, k, &evaluated),
            false => Ok(None),
        };
        units.iter().enumerate().map(without).collect()
    }

    /// The same by a narrow pass, for one `unit`.
    pub fn by_pass(&self, unit: &Deleted) -> Result<Option<Vec<f64>>> {
        let Deleted { reduced, query, ref solved } = *unit;
        let pass = NarrowPass { model: self.model, query, point: reduced.point, solved };
        let factors = self.factors(reduced);
        let mut sums = match &self.leverages {
            Some(leverages) if self.model.properties().linear_score => {
                let sums = pass.with_new_leverages(leverages)?;
                return Ok(sums.map(|sums| sums.into_iter().map(|sum| factors[0] * sum).collect()));
            }
            Some(_) => {
                let evaluated = self.evaluate_all(std::slice::from_ref(unit)).0;
                evaluated.iter().map(|target| target.leverages[0]).collect()
            }
            None => vec![Bounded::default(); self.series.len()],
        };
        let all = pass.sums_of_squares(&self.clusterings)?;
        for (target, total) in sums.iter_mut().enumerate() {
            let error = SENSITIVE * solved.error * norm(unit.solutions().row(target));
            for ((squares, series), &factor) in all.iter().zip(&self.series[target]).zip(&factors) {
                let (value, error) = (squares[target], error * series.sensitivity);
                *total = *total
                    + Bounded { value, error: error * (2.0 * value.sqrt() + error) } * factor;
            }
        }
        Ok(sums.into_iter().map(Bounded::if_accurate).collect())
    }

    /// The work of that, of which each further score takes a little.
    pub fn pass_work(&self) -> Work {
        let scores = (self.series.len() * self.clusterings.len()) as f64;
        self.model.pass_work() * (0.5 + 0.05 * scores)
    }
}
