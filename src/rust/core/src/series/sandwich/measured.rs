//! The scores of any other model, from differences of real passes.
//!
//! Their remainders are *measured*, along each axis, and are no proof.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::clusters::{ClusterScores, ClusterSeries, Clustering, Spills};
use super::source::{large_cluster, slack, Account, Displaced, LocalScores, Region, ScoreSource};
use crate::error::Result;
use crate::inference::sandwich::Clusters;
use crate::interface::{
    Derivatives, Information, Model, Parts, Projection, Removal, RowScores, Share, Spillover,
};
use crate::kernel::probe::{axis, greatest, ALLOWANCE};
use crate::kernel::{add_scaled, dot, map_each, norm, Matrix, Rows, Vector};
use crate::predictor::{Linear, Shape};
use crate::series::parts::LocalPart;
use crate::units::Units;

/// The step for derivatives, as a fraction of the radius.
const STEP: f64 = 1e-4;
/// The number of random directions along which the change in the scores is measured.
const PROBES: usize = 4;
/// A part is evaluated only if it is this many times smaller than the data.
const SMALLER: usize = 8;
/// Allows for the terms of second order in a unit's own scores.
const OWN_ALLOWANCE: f64 = 2.0;

/// The means of deleting rows whose part of the data is large.
struct Spilling<'a> {
    spillover: &'a dyn Spillover,
    linear: &'a Linear<'a>,
    /// The greatest length of a row of the design.
    longest: f64,
    shares: Vec<Share>,
    /// For each target, the score of each row.
    scores: Vec<ClusterScores>,
}

pub struct MeasuredSource<'a> {
    model: Model<'a>,
    parts: Parts<'a>,
    spilling: Option<Spilling<'a>>,
    region: Region,
}

impl Spilling<'_> {
    /// Those of one clustering's `series`, for the target with this `direction`.
    fn spills(&self, clustering: &Clustering, series: &ClusterSeries, direction: &[f64]) -> Spills {
        let slack = slack(direction);
        let projection = |row: usize| {
            let (x, cluster) = (self.linear.rows().row(row), clustering.groups.of(row));
            let factors = |k: usize| [series.scores.at_origin(k), clustering.groups.size(k) as f64];
            let [pull, mass] =
                cluster.map_or([0.0; 2], |k| factors(k).map(|x| clustering.weight(k) * x));
            let value = dot(x, direction);
            Projection { value, size: value.abs() + slack * norm(x), pull, mass }
        };
        let size = greatest((0..self.shares.len()).map(|row| projection(row).size));
        Spills { rows: self.spillover.spills(self.linear.base(), &projection), size }
    }

    fn account_for(&self, unit: Displaced, account: Account) -> Result<bool> {
        let Displaced { rows, point, moves, .. } = unit;
        let (mut scores, mut errors) = (Vec::new(), vec![0.0; moves.len()]);
        for &row in rows {
            for ((own, &moved), sum) in self.scores.iter().zip(moves).zip(&mut errors) {
                let (score, error) = own.after(row, moved);
                scores.push(score);
                *sum += OWN_ALLOWANCE * error;
            }
        }
        let share = rows.iter().fold(Share::default(), |sum, &row| sum + self.shares[row]);
        let spill = Some(self.spillover.remainder(share, self.longest * norm(point)));
        account(LocalScores {
            rows,
            before: &RowScores(scores),
            after: None,
            errors: &errors,
            spill,
        })
    }
}

impl<'a> MeasuredSource<'a> {
    /// The model must be valid as far as `radius` times the root of its dimension.
    pub fn new(model: Model<'a>, parts: Parts<'a>, radius: f64) -> Self {
        let spilling = match (parts.likelihood.spillover(), parts.predictor.shape()) {
            (Some(spillover), Shape::Linear(linear)) => {
                let counted = (0..model.rows()).filter(|&row| model.counts(row));
                let longest = counted.map(|row| norm(linear.rows().row(row))).fold(0.0, f64::max);
                Some(Spilling {
                    spillover,
                    linear,
                    longest,
                    shares: spillover.shares(linear.base()),
                    scores: vec![],
                })
            }
            _ => None,
        };
        Self { model, parts, spilling, region: Region { radius, form: None } }
    }

    /// For each clustering, its clusters' scores at `t` along the columns of `basis`.
    fn scores(
        &self,
        clusterings: &[&Clustering],
        t: &Vector,
        basis: &Matrix,
    ) -> Result<Vec<Vec<f64>>> {
        let derivatives = self.model.at(t.as_slice(), Information::Expected)?;
        let along = derivatives.along(basis);
        let scores = along.scores(Removal::default())?;
        let of_clustering = |clustering: &&Clustering| {
            let mut all = vec![0.0; clustering.units.count() * basis.ncols()];
            for (cluster, score) in all.chunks_exact_mut(basis.ncols()).enumerate() {
                scores.add(clustering.units.rows(&cluster), score)?;
            }
            Ok(all)
        };
        clusterings.iter().map(of_clustering).collect()
    }

    /// For each clustering, the form that bounds the change in its scores, and the size of their
    /// second derivatives along each of `directions`.
    fn remainders(
        &self,
        clusterings: &[&Clustering],
        directions: Rows,
    ) -> Result<Vec<(Matrix, Vec<f64>)>> {
        let (p, count) = (directions.width(), directions.count());
        let (mut rng, width) = (Pcg64::seed_from_u64(1), count + PROBES);
        let signs = (0..p * PROBES).map(|_| if rng.gen() { 1.0 } else { -1.0 });
        let basis =
            Matrix::from_iterator(p, width, directions.iter().flatten().copied().chain(signs));
        let reach = self.region.radius * (p as f64).sqrt();
        let centre = self.scores(clusterings, &Vector::zeros(p), &basis)?;
        // For each clustering, the sum of squares along each column of the basis.
        let along_axis = |&j: &usize| {
            let up = self.scores(clusterings, &(axis(p, j) * reach), &basis)?;
            let down = self.scores(clusterings, &(axis(p, j) * -reach), &basis)?;
            let mut all = vec![vec![0.0; width]; clusterings.len()];
            for (k, squares) in all.iter_mut().enumerate() {
                for (entry, middle) in centre[k].iter().enumerate() {
                    let (up, down) = (up[k][entry] - middle, down[k][entry] - middle);
                    let size = match entry % width < count {
                        true => (up + down) / (2.0 * reach * reach),
                        false => (up.abs() + down.abs()) / (2.0 * reach),
                    };
                    squares[entry % width] += clusterings[k].weight(entry / width) * size * size;
                }
            }
            Ok(all)
        };
        let axes = map_each(self.model.control, &(0..p).collect::<Vec<_>>(), along_axis)?;
        let of_clustering = |k: usize| {
            let drift = |j: usize| (axes[j][k][count..].iter().sum::<f64>() / PROBES as f64).sqrt();
            let drifts = Vector::from_fn(p, |j, _| ALLOWANCE * drift(j));
            let bend = |target: usize| axes.iter().map(|all| all[k][target].sqrt()).sum::<f64>();
            let bends = (0..count).map(|target| ALLOWANCE * bend(target)).collect();
            (Matrix::from_diagonal(&drifts) * drifts.sum(), bends)
        };
        Ok((0..clusterings.len()).map(of_clustering).collect())
    }

    /// The scores of each clustering for one `direction`, given all their `u`.
    fn differences(
        &self,
        clusterings: &[&Clustering],
        centre: &[Vec<f64>],
        direction: &[f64],
        large: usize,
    ) -> Result<Vec<ClusterScores>> {
        let (p, step) = (direction.len(), STEP * self.region.radius);
        let basis = Matrix::from_column_slice(p, 1, direction);
        let points: Vec<Vector> = (0..p).map(|j| axis(p, j) * step).collect();
        let moved = map_each(self.model.control, &points, |t| self.scores(clusterings, t, &basis))?;
        let of_clustering = |(k, clustering): (usize, &&Clustering)| {
            let terms = |cluster: usize, terms: &mut [f64]| {
                let u = Rows::new(&centre[k], p).row(cluster);
                let value = dot(u, direction);
                add_scaled(terms, 1.0, u);
                let slopes = moved.iter().map(|all| (all[k][cluster] - value) / step);
                terms[p..].iter_mut().zip(slopes).for_each(|(b, slope)| *b = slope);
            };
            ClusterScores::new(self.model, clustering, direction, large, &terms)
        };
        clusterings.iter().enumerate().map(of_clustering).collect()
    }

    /// Evaluates the part of the data that holds the unit, with it and without it.
    fn by_part(&self, unit: Displaced, account: Account) -> Result<()> {
        let Displaced { rows, point, solutions, .. } = unit;
        let most = self.model.rows() / SMALLER;
        let Some(local) = LocalPart::of_unit(self.model, self.parts, rows, most) else {
            return Ok(());
        };
        let Some(derivatives) = local.at(point) else { return Ok(()) };
        let basis = Matrix::from_iterator(
            point.len(),
            solutions.count(),
            solutions.iter().flatten().copied(),
        );
        let (along, own) = (derivatives.along(&basis), local.positions(rows));
        let (rows, removal) = (&local.part.rows, Removal::of(&own));
        let before = &*along.scores(Removal::default())?;
        let after = (own.len() < rows.len()).then(|| along.scores(removal)).transpose()?;
        account(LocalScores { rows, before, after: after.as_deref(), errors: &[], spill: None })
            .map(drop)
    }
}

impl ScoreSource for MeasuredSource<'_> {
    fn region(&self) -> &Region {
        &self.region
    }

    fn expand(
        &mut self,
        clusterings: &[Clustering],
        directions: Rows,
    ) -> Result<Vec<Vec<ClusterSeries>>> {
        let (n, p) = (self.model.rows(), directions.width());
        let mut all: Vec<&Clustering> = clusterings.iter().collect();
        let remainders = self.remainders(&all, directions)?;
        let alone = Clusters { units: Units::Rows(n), factors: vec![1.0] };
        // Spills need each row's score, which a clustering may have already.
        let of_rows = clusterings.iter().position(|x| (0..n).all(|k| x.groups.of(k) == Some(k)));
        let is_needed = self.spilling.is_some() && of_rows.is_none();
        let by_rows = is_needed.then(|| Clustering::new(&alone, n)).flatten();
        all.extend(&by_rows);
        let centre = self.scores(&all, &Vector::zeros(p), &Matrix::identity(p, p))?;
        let (large, mut targets) = (large_cluster(directions.count()), Vec::new());
        for (target, direction) in directions.iter().enumerate() {
            let mut scores = self.differences(&all, &centre, direction, large)?;
            if let Some(spilling) = &mut self.spilling {
                spilling.scores.extend(of_rows.map(|k| scores[k].clone()).or_else(|| scores.pop()));
            }
            let series = |(scores, (drift, bends)): (ClusterScores, &(Matrix, Vec<f64>))| {
                let bend = Matrix::from_diagonal_element(p, p, bends[target].powi(2));
                ClusterSeries::new(scores, direction, [drift.clone(), bend])
            };
            targets.push(scores.into_iter().zip(&remainders).map(series).collect::<Vec<_>>());
        }
        drop(centre);
        if let Some(spilling) = &mut self.spilling {
            for (all, direction) in targets.iter_mut().zip(directions.iter()) {
                for (series, clustering) in all.iter_mut().zip(clusterings) {
                    self.model.control.check()?;
                    series.spills = spilling.spills(clustering, series, direction);
                }
            }
        }
        Ok(targets)
    }

    fn account_for(&self, unit: Displaced, account: Account) -> Result<()> {
        let spilt = self.spilling.as_ref().map(|spilling| spilling.account_for(unit, account));
        if spilt.transpose()? != Some(true) {
            self.by_part(unit, account)?;
        }
        Ok(())
    }
}
